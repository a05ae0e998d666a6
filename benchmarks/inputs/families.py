"""Seeded inputs for the reliability study. Each is built twice: for krptt, and in plain NumPy."""

import math
from typing import NamedTuple

import numpy as np

import krptt

from .. import reference as ref
from . import physics

TOLERANCES = (1e-1, 1e-2, 1e-3, 1e-4, 1e-6, 1e-8, 1e-10, 1e-12)
SHAPES = ((2, 100), (3, 100), (4, 30), (6, 12), (10, 10), (16, 3), (30, 4), (64, 2))


class Case(NamedTuple):
    x: krptt.Expression
    cores: list  # the same tensor, formed by NumPy
    rtol: float
    cancellation: float = 1.0  # the size of the terms over that of their sum


class Maker:
    """Draws the parts of one case: its tolerance, whether it is complex, and random trains."""

    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)
        self.rtol = self.pick(TOLERANCES)
        self.is_complex = self.rng.random() < 1 / 3

    def pick(self, options):
        return options[self.rng.integers(len(options))]

    def between(self, low, high):
        return math.exp(self.rng.uniform(math.log(low), math.log(high)))

    def normal(self, *shape):
        values = self.rng.standard_normal(shape)
        return values + 1j * self.rng.standard_normal(shape) if self.is_complex else values

    def train(self, d, n, rank, size=1.0):
        ranks = [1, *[rank] * (d - 1), 1]
        cores = [self.normal(ranks[k], n, ranks[k + 1]) / math.sqrt(n * rank) for k in range(d)]
        return with_norm(cores, size)

    def decaying(self, d, n, rank, count, decades):
        return [self.train(d, n, rank, 10 ** (-decades * j / count)) for j in range(count)]

    def formed(self, terms):
        cores = ref.add(terms)
        return Case(krptt.TensorTrain(cores), cores, self.rtol)


def with_norm(cores, size):
    factor = math.exp(-ref.log_norm(cores) / len(cores))
    return ref.scaled([factor * core for core in cores], size)


def product_state(vectors):
    return [np.asarray(vector)[None, :, None] for vector in vectors]


def rank_one_terms(m):
    """d = 10, n = 10: 60 rank-1 terms weighted 0.7^j."""
    return m.formed([m.train(10, 10, 1, 0.7**j) for j in range(60)])


def hidden_term(m):
    """d = 30, n = 4: rank 12, a rank-1 term of 0.3 to 3 times rtol, and rank 50 at 1e-10."""
    size = m.pick((3.0, m.between(0.3, 3.0))) * m.rtol
    return m.formed([m.train(30, 4, 12), m.train(30, 4, 1, size), m.train(30, 4, 50, 1e-10)])


def long_chain(m):
    """d = 100 or 200, n = 2: 16 rank-4 terms weighted 0.3^j."""
    d = m.pick((100, 100, 200))
    return m.formed([m.train(d, 2, 4, 0.3**j) for j in range(16)])


def flat(m):
    """A random train, which barely compresses."""
    d, n = m.pick(SHAPES)
    return m.formed([m.train(d, n, m.pick((3, 12, 24, 40)))])


def geometric(m):
    """Terms of rank 1 to 4 that fall by 3 to 16 decades."""
    (d, n), rank = m.pick(SHAPES), m.pick((1, 2, 4))
    return m.formed(m.decaying(d, n, rank, m.pick((16, 48, 72)) // rank, m.between(3, 16)))


def algebraic(m):
    """Rank-1 terms weighted j^-p, with p from 1 to 4."""
    (d, n), power = m.pick(SHAPES), m.between(1, 4)
    m.rtol = max(m.rtol, m.between(60.0**-power, 0.1))
    return m.formed([m.train(d, n, 1, j**-power) for j in range(1, 61)])


def noise_floor(m):
    """Rank 1 to 16 over flat noise of 0.03 to 3 times rtol."""
    d, n = m.pick(SHAPES)
    noise = m.train(d, n, 56, m.between(0.03, 3) * m.rtol)
    return m.formed([m.train(d, n, m.pick((1, 4, 16))), noise])


def noise_behind_product(m):
    """Noise near rtol whose later modes are a product state: the worst case for the probe."""
    d, n = m.pick(((6, 12), (10, 10), (20, 8)))
    noise = m.train(3, n, 56, m.between(0.1, 2) * m.rtol) + m.train(d - 3, n, 1)
    return m.formed([m.train(d, n, m.pick((1, 6))), noise])


def _smooth(m, d):
    """Terms of a cosine series on 2^d points."""
    terms = []
    for j in range(14):
        angles = m.between(1, 40) * 0.5 ** np.arange(1, d + 1)
        turns = [[[np.cos(a), -np.sin(a)], [np.sin(a), np.cos(a)]] for a in angles]
        cores = [np.stack([np.eye(2), turn], axis=1) for turn in turns]
        cores[0], cores[-1] = np.tensordot(m.normal(1, 2), cores[0], 1), cores[-1][:, :, :1]
        terms.append(with_norm(cores, 0.3**j))
    return terms


def _step(bits):
    """1 at the points above the one whose binary digits are `bits`."""
    cores = [np.zeros((2, 2, 2)) for _ in bits]
    for core, bit in zip(cores, bits, strict=True):
        core[0, bit, 0] = core[1, :, 1] = 1
        core[0, 1, 1] = 1 - bit
    return [cores[0][:1], *cores[1:-1], cores[-1].sum(axis=2, keepdims=True)]


def _peak(m, d):
    """A Lorentzian a few points wide on the first 14 digits."""
    points = np.arange(2**14) - m.rng.uniform(0, 2**14)
    rest, cores = (1 / (1 + (points / m.between(1, 30)) ** 2))[None], []
    for _ in range(14):
        u, s, vh = np.linalg.svd(rest.reshape(2 * len(rest), -1), full_matrices=False)
        rank = int(np.sum(s > 1e-15 * s[0]))
        cores.append(u[:, :rank].reshape(-1, 2, rank))
        rest = s[:rank, None] * vh[:rank]
    return cores + product_state([[1.0, 1.0]] * (d - 14))


def quantized(m):
    """A narrow peak, a step or one hot entry over a smooth background, on 2^16 to 2^50 points."""
    d = m.pick((16, 30, 50))
    bits = m.rng.integers(2, size=d)
    feature = m.pick((_peak(m, d), _step(bits), product_state(np.eye(2)[bits])))
    size = m.pick((1.0, m.between(0.3, 10) * m.rtol))
    return m.formed([with_norm(feature, size), *_smooth(m, d)])


def ghz_like(m):
    """All zeros, all ones and 30 other basis states, with weights that fall to below rtol."""
    d, n = m.pick(((8, 4), (20, 2), (40, 2), (30, 3), (200, 2)))
    states = [np.zeros(d, int), np.ones(d, int), *m.rng.integers(n, size=(30, d))]
    weights = [1.0, 1.0, *(m.normal(30) * np.geomspace(1, m.rtol / 30, 30))]
    pairs = zip(states, weights, strict=True)
    return m.formed([ref.scaled(product_state(np.eye(n)[s]), w) for s, w in pairs])


def w_like(m):
    """States of one to six excitations with random amplitudes, weighted down to below rtol."""
    d, terms = m.pick((12, 30, 50, 150)), []
    for j, count in enumerate([1, 1, 1, 2, 2, 3, 3, 4, 5, 6]):
        stay, excite = np.eye(count + 1), np.eye(count + 1, k=1)
        cores = [np.stack([stay, m.normal() * excite], axis=1) for _ in range(d)]
        cores[0], cores[-1] = cores[0][:1], cores[-1][:, :, -1:]
        terms.append(with_norm(cores, (m.rtol / 10) ** (j / 9)))
    return m.formed(terms)


def bad_gauge(m):
    """Another family's train, with bonds rotated and then scaled by up to 2^±400."""
    cores = m.pick((geometric, noise_floor, quantized))(m).cores
    span, plain = m.pick((20, 100, 400)), list(cores)
    for k in range(1, len(cores)):
        rotation = np.linalg.qr(m.normal(len(cores[k]), len(cores[k])))[0]
        if m.rtol > 1e-11:  # a rotation mixes large terms into small ones, and loses digits
            plain[k - 1] = plain[k - 1] @ rotation
            plain[k] = np.tensordot(rotation.conj().T, plain[k], 1)
    scales = [np.exp2(m.rng.integers(-span, span, len(core))) for core in plain[1:]]
    scales = [np.ones(1), *scales, np.ones(1)]
    scaled = [c / scales[k][:, None, None] * scales[k + 1] for k, c in enumerate(plain)]
    return Case(krptt.TensorTrain(scaled), plain, m.rtol)


def lazy_sum(m):
    """Up to 24 lazy terms; in half the cases the largest cancels to a thousandth."""
    d, n = m.pick(SHAPES)
    terms = m.decaying(d, n, 3, m.pick((4, 24)), m.between(2, 12))
    cancellation = 1e3 if m.rtol > 1e-9 and m.rng.random() < 0.5 else 1.0
    if cancellation > 1:
        terms = [ref.scaled(terms[0], -0.999), terms[0], *(ref.scaled(t, 1e-3) for t in terms[1:])]
    return Case(sum(map(krptt.TensorTrain, terms)), ref.add(terms), m.rtol, cancellation)


def _operand(m, d, n, count):
    return ref.add(m.decaying(d, n, 2, count, m.between(2, 10)))


def operator_product(m):
    """A @ x − b for a TT operator of rank 8."""
    d, n = m.pick(((4, 12), (10, 4), (20, 2), (50, 2)))
    operator = [c.reshape(len(c), n, n, -1) * math.sqrt(n) for c in _operand(m, d, n * n, 4)]
    x, b = _operand(m, d, n, 4), m.train(d, n, 2, 0.1)
    lazy = krptt.TTOperator(operator) @ krptt.TensorTrain(x) - krptt.TensorTrain(b)
    return Case(lazy, ref.add([ref.apply(operator, x), ref.scaled(b, -1)]), m.rtol)


def hadamard_product(m):
    """The entrywise product of two trains of rank 8."""
    d, n = m.pick(SHAPES[:-1])
    x, y = _operand(m, d, n, 4), _operand(m, d, n, 4)
    return Case(krptt.TensorTrain(x) * krptt.TensorTrain(y), ref.hadamard(x, y), m.rtol)


def kronecker_product(m):
    """A sum of one-mode operators, one per mode, on a train of rank 16."""
    d, n = m.pick(((3, 40), (5, 12), (6, 6)))
    factors, x = [m.normal(n, n) for _ in range(d)], _operand(m, d, n, 8)
    terms = [[factors[k] if j == k else None for j in range(d)] for k in range(d)]
    parts = [[*x[:k], factors[k] @ x[k], *x[k + 1 :]] for k in range(d)]
    return Case(krptt.KroneckerOperator(terms) @ krptt.TensorTrain(x), ref.add(parts), m.rtol)


def spin_chain(m):
    """H @ psi after a quench of 12 to 20 spins, with short or long couplings."""
    d = m.pick((12, 16, 20))
    operator = m.pick((physics.heisenberg(d), physics.long_range(d, 3)))
    state = physics.quench(d, [m.pick((1, 2, 3))], 12, seed=m.rng.integers(99))[0]
    lazy = krptt.TTOperator(operator) @ krptt.TensorTrain(state)
    return Case(lazy, ref.apply(operator, state), m.rtol)


def state_sum(m):
    """Six snapshots of a quench, with alternating weights."""
    states = physics.quench(
        m.pick((12, 20)), np.arange(0.75, 2.1, 0.25), 12, seed=m.rng.integers(99)
    )
    terms = [ref.scaled(state, (-0.7) ** j) for j, state in enumerate(states)]
    return Case(sum(map(krptt.TensorTrain, terms)), ref.add(terms), m.rtol)


def field_product(m):
    """The product of two smooth fields on 128 × 128 points."""
    x, y = (physics.field(7, 10, m.rng.integers(999)) for _ in range(2))
    return Case(krptt.TensorTrain(x) * krptt.TensorTrain(y), ref.hadamard(x, y), m.rtol)


def gram_limit(m):
    """Tolerances from 1e-8 to 1e-4, on both sides of what Gram matrices resolve."""
    m.rtol = m.between(1e-8, 1e-4)
    (d, n), lazy = m.pick(SHAPES), m.rng.random() < 0.5
    terms = m.decaying(d, n, 3, m.pick((6, 24)), 9)
    return (
        Case(sum(map(krptt.TensorTrain, terms)), ref.add(terms), m.rtol)
        if lazy
        else m.formed(terms)
    )


def cancellation(m):
    """Terms up to 1e7 times their sum: lazy, formed, or hidden behind two more modes."""
    m.rtol, (d, n), size = m.between(1e-5, 0.1), m.pick(SHAPES[1:]), m.between(1, 1e7)
    big = m.train(d, n, m.pick((2, 16)), size)
    terms = [big, *m.decaying(d, n, 3, 12, 6), ref.scaled(big, -1)]
    form = m.pick(("lazy", "formed", "hidden"))
    cores = (m.train(2, n, 3) if form == "hidden" else []) + ref.add(terms)
    x = sum(map(krptt.TensorTrain, terms)) if form == "lazy" else krptt.TensorTrain(cores)
    return Case(x, cores, m.rtol, size)


def skewed_gauge(m):
    """Each bond in a basis that is not orthogonal, with a condition number of up to 1e6."""
    m.rtol, (d, n), condition = m.between(1e-5, 0.1), m.pick(SHAPES[:-2]), m.between(1, 1e3)
    cores = ref.add(m.decaying(d, n, 4, m.pick((4, 18)), 6))
    for k in range(1, d):
        rank = len(cores[k])
        rotation = np.linalg.qr(m.normal(rank, rank))[0]
        scales = m.rng.permutation(np.geomspace(1 / condition, condition, rank))
        cores[k - 1] = cores[k - 1] * scales @ rotation
        cores[k] = np.tensordot(rotation.conj().T / scales, cores[k], 1)
    return Case(krptt.TensorTrain(cores), cores, m.rtol, condition**2)


def _in_sector(m, modes, modulo, totals, rank, size=1.0):
    """Random cores whose bond k has `rank` indices for each of the charges `totals[k]`."""
    labels = [np.repeat(q, 1 if k in (0, len(modes)) else rank) for k, q in enumerate(totals)]
    cores = []
    for mode, left, right in zip(modes, labels, labels[1:], strict=False):
        gaps = left[:, None, None] + np.array(mode)[:, None] - right
        cores.append(m.normal(*gaps.shape) * ((gaps % modulo if modulo else gaps) == 0))
    return with_norm(cores, size)


def _sectors(m, d, n):
    """The arguments of `_in_sector`: for a parity, or for a number near half filling."""
    if m.rng.random() < 0.3:
        return [np.arange(n) % 2] * d, 2, [[0], *[[0, 1]] * (d - 1), [1]]
    middles = [k * (n - 1) // 2 for k in range(d + 1)]
    reach = [min(2, k, d - k) // (1 + (n == 2 and min(k, d - k) < 4)) for k in range(d + 1)]
    return (
        [np.arange(n)] * d,
        0,
        [range(q - r, q + r + 1) for q, r in zip(middles, reach, strict=True)],
    )


def charged_sum(m):
    """Terms in one sector that decay over the tolerance, with blocks of ranks 1 to 3."""
    modes, modulo, totals = _sectors(m, *m.pick(((4, 9), (8, 3), (20, 2), (40, 2))))
    count, rank = m.pick((4, 10)), m.pick((1, 3))
    sizes = np.geomspace(1, m.rtol / m.between(1, 100), count)
    terms = [_in_sector(m, modes, modulo, totals, rank, size) for size in sizes]
    trains = [krptt.TensorTrain(cores).with_charges(modes, modulo=modulo) for cores in terms]
    return Case(sum(trains), ref.add(terms), m.rtol)


def charged_hidden_sector(m):
    """A product state of 0.3 to 3 times rtol, in sectors that the rest hardly has."""
    d = m.pick((12, 30))
    modes, totals = (
        [[0, 1]] * d,
        [range(k // 2 - (1 < k < d - 1), k // 2 + 1 + (0 < k < d)) for k in range(d + 1)],
    )
    wall = with_norm(
        product_state(np.eye(2)[[1] * (d // 2) + [0] * (d // 2)]), m.between(0.3, 3) * m.rtol
    )
    terms = [
        _in_sector(m, modes, 0, totals, 4),
        wall,
        _in_sector(m, modes, 0, totals, 12, m.rtol / 1e3),
    ]
    return Case(krptt.TensorTrain(cores := ref.add(terms)).with_charges(modes), cores, m.rtol)


def charged_product(m):
    """A Hamiltonian or a Trotter step, in a mixed gauge, on a state with decaying terms."""
    d, sizes = m.pick((10, 20)), np.geomspace(1, m.rtol, 3)
    modes, totals = [[0, 1]] * d, [range(k // 2, k // 2 + 1 + (0 < k < d)) for k in range(d + 1)]
    cores = ref.add([_in_sector(m, modes, 0, totals, 3, size) for size in sizes])
    operator = m.pick((physics.heisenberg, physics.trotter_step))(d)
    x = krptt.TTOperator(operator) @ krptt.TensorTrain(cores).with_charges(modes)
    return Case(x, ref.apply(operator, cores), m.rtol)


def _product(m, operator, state, is_turned=False):
    """A @ x, with the modes in reverse order if it `is_turned`."""
    if is_turned:
        operator = [core.transpose(3, 1, 2, 0) for core in operator[::-1]]
        state = [core.T for core in state[::-1]]
    lazy = krptt.TTOperator(operator) @ krptt.TensorTrain(state)
    return Case(lazy, ref.apply(operator, state), m.rtol)


def fine_chain(m):
    """Tolerances from 1e-10 to 1e-6 on H @ psi, a Trotter step or a sum of states of rank 24."""
    m.rtol, d = m.between(1e-10, 1e-6), m.pick((12, 16))
    states = physics.quench(d, [m.pick((0.75, 1.5)), 2, 2.5], 24, seed=m.rng.integers(99))
    if m.rng.random() < 1 / 3:
        terms = [ref.scaled(state, (-0.7) ** j) for j, state in enumerate(states)]
        return Case(sum(map(krptt.TensorTrain, terms)), ref.add(terms), m.rtol)
    return _product(m, m.pick((physics.heisenberg, physics.trotter_step))(d), m.pick(states))


def fine_gauge(m):
    """The same tolerances on a train whose bonds are turned at random and skewed a little."""
    m.rtol, (d, n), condition = m.between(1e-10, 1e-6), m.pick(SHAPES[:-1]), m.between(1, 10)
    cores = ref.add(m.decaying(d, n, 4, m.pick((6, 18)), 11))
    for k in range(1, d):
        rank = len(cores[k])
        rotation = np.linalg.qr(m.normal(rank, rank))[0]
        scales = np.geomspace(1 / condition, condition, rank)
        cores[k - 1] = cores[k - 1] @ rotation * scales
        cores[k] = np.tensordot((rotation / scales).conj().T, cores[k], 1)
    return Case(krptt.TensorTrain(cores), cores, m.rtol, condition**2)


def fine_charged(m):
    """The same tolerances on a product with charges."""
    m.rtol = m.between(1e-10, 1e-6)
    return charged_product(m)


def influence_layer(m):
    """An operator with diagonal cores on an influence functional, from 1e-10 to 1e-4."""
    m.rtol, memory = m.between(1e-10, 1e-4), m.pick((3, 5))
    found = physics.influence(m.pick((10, 16)), memory, m.pick((2, 4, 7)), max(m.rtol, 1e-7))
    return _product(m, *found, is_turned=m.rng.random() < 0.5)


def parity_checks(m):
    """A decoder's projector, of rank 2 and diagonal, on the posterior after several others."""
    m.rtol, d = m.between(1e-10, 1e-6), m.pick((16, 30))
    state = product_state([[1 - p, p] for p in m.rng.uniform(0.02, 0.2, d)])
    checks = [physics.parity_check(d, m.rng.choice(d, 5, False)) for _ in range(m.pick((4, 7)))]
    for check in checks[1:]:
        state = ref.round_classical(ref.apply(check, state), m.rtol)
    return _product(m, checks[0], state)


def equations_of_motion(m):
    """A thin operator on modes of size 6, after some explicit steps of its own flow."""
    m.rtol, operator = m.between(1e-10, 1e-6), physics.hierarchy(m.pick((3, 5)), 6)
    state = product_state([np.eye(core.shape[1], dtype=complex)[0] for core in operator])
    for _ in range(m.pick((6, 20))):
        step = ref.scaled(ref.apply(operator, state), 0.04)
        state = ref.round_classical(ref.add([state, step]), m.pick((1e-13, m.rtol)))
    return _product(m, operator, state)


def lopsided(m):
    """A lazy sum with high ranks on one half only, and noise of about rtol there."""
    (d, n), is_left = m.pick(((6, 12), (10, 6), (16, 3))), m.rng.random() < 0.7

    def term(high, low, size):
        halves = [m.train(d // 2, n, high, size), m.train(d - d // 2, n, low)]
        return [core for half in halves[:: 1 if is_left else -1] for core in half]

    terms = [term(12, 3, 1.0), term(48, 2, m.between(0.1, 3) * m.rtol)]
    terms += m.decaying(d, n, 1, 6, m.between(2, 12))
    return Case(sum(map(krptt.TensorTrain, terms)), ref.add(terms), m.rtol)


def many_terms(m):
    """A hundred lazy terms of ranks 1 and 2, whose sizes fall by up to 14 decades."""
    (d, n), sizes = m.pick(SHAPES[2:-1]), np.geomspace(1, 10 ** -m.between(2, 14), 100)
    terms = [m.train(d, n, m.pick((1, 1, 2)), size) for size in sizes]
    return Case(sum(map(krptt.TensorTrain, terms)), ref.add(terms), m.rtol)


FAMILIES = {
    family.__name__.replace("_", " "): family
    for family in (
        rank_one_terms,
        hidden_term,
        long_chain,
        flat,
        geometric,
        algebraic,
        noise_floor,
        noise_behind_product,
        quantized,
        ghz_like,
        w_like,
        bad_gauge,
        lazy_sum,
        operator_product,
        hadamard_product,
        kronecker_product,
        spin_chain,
        state_sum,
        field_product,
        gram_limit,
        cancellation,
        skewed_gauge,
        charged_sum,
        charged_hidden_sector,
        charged_product,
        fine_chain,
        fine_gauge,
        fine_charged,
        influence_layer,
        parity_checks,
        equations_of_motion,
        lopsided,
        many_terms,
    )
}


def make(name, index, seed=0):
    return FAMILIES[name](Maker([seed, list(FAMILIES).index(name), index]))
