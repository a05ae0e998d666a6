"""Models with charges whose lowest level lies far from an even spread, or in a closed subspace.

Each comes with a product state that only names its sector, and with its exact lowest levels.
"""

import itertools
from typing import NamedTuple

import numpy as np
import scipy.linalg

from krptt import KroneckerOperator, TensorTrain

from .models import UP as LOWER

NUMBER = LOWER.T @ LOWER
# An orbital holds nothing, a down spin, an up spin or both.
ORBITAL, PARITY = [[0, 0], [0, 1], [1, 0], [1, 1]], [1, -1, -1, 1]
SPINS = np.kron(LOWER, np.eye(2)), np.kron(np.diag([1.0, -1]), LOWER)
COUNT, BOTH = np.diag([0.0, 1, 1, 2]), np.diag([0.0, 0, 0, 1])


class Model(NamedTuple):
    H: KroneckerOperator
    x0: TensorTrain
    levels: np.ndarray


def _model(terms, charges, indices, levels, parity=None, modulo=0):
    vectors = [np.eye(len(mode))[i] for mode, i in zip(charges, indices, strict=True)]
    x0 = TensorTrain.from_vectors(vectors).with_charges(charges, modulo=modulo)
    H = KroneckerOperator(terms, shape=x0.shape, parity=parity)
    return Model(H, x0, np.atleast_1d(levels))


def _with_adjoints(terms):
    return terms + [{k: m.T for k, m in reversed(term.items())} for term in terms]


def _sector_levels(terms, charges, indices, count=1):
    """From the matrix of the sector. The terms must need no fermion signs."""
    shape = list(map(len, charges))
    rows = np.indices(shape, np.int8).reshape(len(shape), -1)
    modes = [np.reshape(mode, (len(mode), -1)) for mode in charges]
    misses = sum(mode[row] - mode[i] for mode, row, i in zip(modes, rows, indices, strict=True))
    states = rows[:, ~misses.any(axis=1)]
    differs, H = states[:, :, None] != states[:, None], 0.0
    changed = differs.sum(axis=0)
    for term in terms:
        factors = [m[np.ix_(states[k], states[k])] for k, m in term.items()]
        H = H + np.prod(factors, axis=0) * (changed == differs[list(term)].sum(axis=0))
    return np.linalg.eigvalsh(H)[:count]


def _cheapest(costs, charges, indices, modulo=0):
    """The minimum of a sum of one cost for each mode, by dynamic programming over the charges."""
    modes = [np.reshape(mode, (len(mode), -1)) for mode in charges]
    period = np.where(modulo, modulo, 2**40)
    best = {(0,) * modes[0].shape[1]: 0.0}
    for mode, cost in zip(modes, costs, strict=True):
        steps, best = itertools.product(best.items(), zip(mode, cost, strict=True)), {}
        for (before, value), (charge, more) in steps:
            after = tuple((before + charge) % period)
            best[after] = min(best.get(after, np.inf), value + more)
    return best[tuple(sum(mode[i] for mode, i in zip(modes, indices, strict=True)) % period)]


def _filled(rng, d, count):
    return rng.permutation(np.arange(d) < count).astype(int)


def _free_fermions(rng, hops, levels):
    """With spin, at a random filling."""
    d, terms = len(levels), [{k: e * COUNT} for k, e in enumerate(levels)]
    terms += _with_adjoints([{k: -t * c.T, k + 1: c} for k, t in enumerate(hops) for c in SPINS])
    counts = rng.integers(d // 4, 3 * d // 4, 2)
    band = scipy.linalg.eigvalsh_tridiagonal(levels, -hops)
    indices = 2 * _filled(rng, d, counts[0]) + _filled(rng, d, counts[1])
    return _model(terms, [ORBITAL] * d, indices, sum(band[:n].sum() for n in counts), PARITY)


def pair_hopping(rng):
    """Two particles hop apart or together, which conserves their dipole moment."""
    d, disorder = int(rng.integers(10, 17)), rng.choice([0, 0.3])
    hops = 1 + disorder * rng.uniform(-1, 1, d - 3)
    moves = [
        {k: t * LOWER.T, k + 1: LOWER, k + 2: LOWER, k + 3: LOWER.T} for k, t in enumerate(hops)
    ]
    repulsion = rng.choice([0, 0.5])
    terms = _with_adjoints(moves) + [{k: repulsion * NUMBER, k + 1: NUMBER} for k in range(d - 1)]
    terms.append({0: -np.eye(2)})  # so that a frozen sector has no level at zero
    charges = [[[0, 0], [1, k]] for k in range(d)]
    indices = _filled(rng, d, rng.integers(d // 3, d // 2 + 1))
    return _model(terms, charges, indices, _sector_levels(terms, charges, indices))


def spin_one_dipoles(rng):
    """Up to three levels, which are often degenerate."""
    d, up = int(rng.integers(6, 10)), np.diag([2**0.5] * 2, 1)
    terms = _with_adjoints([{k: up, k + 1: up.T @ up.T, k + 2: up} for k in range(d - 2)])
    terms.append({0: -np.eye(3)})
    charges = [[[m, m * k] for m in (1, 0, -1)] for k in range(d)]
    indices, spots = np.ones(d, int), rng.choice(d, 2, replace=False)
    indices[spots] = [(1, 1), (0, 2), (0, 1)][rng.integers(3)]
    levels = _sector_levels(terms, charges, indices, int(rng.integers(1, 4)))
    return _model(terms, charges, indices, levels)


def weighted_charges(rng):
    """The cheapest subset of a given weight."""
    d = int(rng.integers(12, 31))
    charges = [[0, weight] for weight in rng.integers(1, 100, d)]
    costs, indices = np.outer(rng.uniform(1, 2, d), [0, 1]), _filled(rng, d, d // 2)
    terms = [{k: np.diag(cost)} for k, cost in enumerate(costs)]
    return _model(terms, charges, indices, _cheapest(costs, charges, indices))


def momentum(rng):
    """A Fermi sea with a given total momentum."""
    d = int(rng.integers(8, 17))
    band = 3 - 2 * np.cos(2 * np.pi * np.arange(d) / d + rng.uniform(0, 1))
    charges = [[[0, 0, 0], [0, 1, k], [1, 0, k], [1, 1, 2 * k]] for k in range(d)]
    indices = 2 * _filled(rng, d, rng.integers(2, d - 1)) + _filled(rng, d, rng.integers(2, d - 1))
    level = _cheapest(np.outer(band, COUNT.diagonal()), charges, indices, [0, 0, d])
    terms = [{k: e * COUNT} for k, e in enumerate(band)]
    return _model(terms, charges, indices, level, modulo=[0, 0, d])


def tilted_chain(rng):
    d = int(rng.integers(16, 37))
    slope = rng.choice([-1, 1]) * rng.uniform(1, 4)
    return _free_fermions(rng, np.ones(d - 1), slope * np.arange(d) + 5 * d * (slope < 0))


def biased_leads(rng):
    """Their link is weak, or missing."""
    d = int(rng.integers(12, 25))
    link, hops = int(rng.integers(d // 3, 2 * d // 3)), np.full(d - 1, 0.3)
    hops[link] *= rng.choice([0, 0.01, 0.3])
    bias = rng.choice([-1, 1]) * rng.uniform(0.5, 3)
    return _free_fermions(rng, hops, 4 + bias * (np.arange(d) > link))


def immobile_species(rng):
    """The model of Falicov and Kimball. Each pattern of the down spins is a closed subspace."""
    d, U = int(rng.integers(6, 11)), rng.uniform(1, 6)
    up, down = rng.integers(d // 2 - 1, d // 2 + 2, 2)
    terms = _with_adjoints([{k: -SPINS[0].T, k + 1: SPINS[0]} for k in range(d - 1)])
    terms += [{k: U * BOTH} for k in range(d)] + [{0: -10 * np.eye(4)}]
    hops = -np.eye(d, k=1) - np.eye(d, k=-1)
    patterns = (np.isin(range(d), sites) for sites in itertools.combinations(range(d), down))
    level = min(np.linalg.eigvalsh(hops + U * np.diag(p))[:up].sum() for p in patterns) - 10
    indices = 2 * _filled(rng, d, up) + _filled(rng, d, down)
    return _model(terms, [ORBITAL] * d, indices, level, PARITY)


def large_modes(rng):
    """Bosons that attract each other. On three sites they also hop."""
    d, n = int(rng.integers(3, 7)), int(rng.integers(25, 41))
    count, lower = np.arange(float(n)), np.diag(np.sqrt(np.arange(1.0, n)), 1)
    costs = np.outer(rng.uniform(2, 3, d), count) - np.outer(rng.uniform(0, 0.04, d), count**2)
    terms, charges = [{k: np.diag(cost)} for k, cost in enumerate(costs)], [list(range(n))] * d
    indices = rng.multinomial(n - 1, np.ones(d) / d)
    if d > 3:
        return _model(terms, charges, indices, _cheapest(costs, charges, indices))
    terms += _with_adjoints([{k: -0.05 * lower.T, k + 1: lower} for k in range(d - 1)])
    return _model(terms, charges, indices, _sector_levels(terms, charges, indices))


BUILDERS = (
    pair_hopping,
    spin_one_dipoles,
    weighted_charges,
    momentum,
    tilted_chain,
    biased_leads,
    immobile_species,
    large_modes,
)
