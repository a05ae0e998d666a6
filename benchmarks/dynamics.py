"""`eigsh` and `expm_multiply` against dense results, on seeded random problems.

Exits with status 1 on a silently wrong eigenvalue, or a silent error above twice the tolerance.
"""

import argparse
import itertools
import sys
import warnings
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

import krptt
from krptt import KroneckerOperator, TensorTrain, TTOperator

from . import reference as ref
from .report import print_study
from .study import in_processes

X, Y, Z = np.array([[0.0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]]), np.diag([1.0, -1])
UP = np.array([[0.0, 1], [0, 0]])


def operator(terms, shape):
    """With its sparse matrix, by SciPy alone."""
    matrix = 0
    for term in terms:
        product = scipy.sparse.identity(1)
        for k, n in enumerate(shape):
            product = scipy.sparse.kron(product, term.get(k, scipy.sparse.identity(n)), "csr")
        matrix = matrix + product
    return KroneckerOperator(terms, shape=shape), matrix


def exchange(i, j, coupling, anisotropy=1.0):
    pairs = (2 * UP, UP.T), (2 * UP.T, UP), (anisotropy * Z, Z)
    return [{i: coupling / 4 * a, j: b} for a, b in pairs]


def xxz(rng, d):
    """The conserved charge hides levels in other sectors, and the symmetry makes multiplets."""
    anisotropy, sign = rng.choice([0.0, 0.5, 1.0, 2.0]), rng.choice([1, 1, -1])
    return operator(
        [t for k in range(d - 1) for t in exchange(k, k + 1, sign, anisotropy)], [2] * d
    )


def ising(rng, d):
    """A weak field splits its lowest two levels by very little."""
    field = 10 ** rng.uniform(-1, 0.3)
    terms = [{k: -Z, k + 1: Z} for k in range(d - 1)] + [{k: field * X} for k in range(d)]
    return operator(terms, [2] * d)


def disordered(rng, d):
    terms = [{k: sum(rng.standard_normal() * P for P in (X, Y, Z))} for k in range(d)]
    return operator(
        terms + [t for k in range(d - 1) for t in exchange(k, k + 1, rng.random())], [2] * d
    )


def distant(rng, d):
    """Only a few pairs are coupled, and no neighbours need be."""
    pairs = rng.permutation(list(itertools.combinations(range(d), 2)))[: d // 2 + 2].tolist()
    terms = [t for i, j in pairs for t in exchange(i, j, rng.uniform(0.5, 2), 0.7)]
    return operator(terms + [{k: 0.1 * rng.standard_normal() * Z} for k in range(d)], [2] * d)


def second_difference(n):
    return scipy.sparse.diags([-1.0, 2, -1], [-1, 0, 1], shape=(n, n), format="csr") * (n + 1) ** 2


def quantized(rng, d):
    """−u″ + V u."""
    grid = np.linspace(0, 1, 2**d)
    potential = scipy.sparse.diags(rng.uniform(0, 500) * (grid - rng.random()) ** 2)
    matrix = second_difference(2**d) + potential
    return TTOperator.from_dense(matrix, [2] * d), matrix


def long_modes(rng, d):
    shape = [int(rng.integers(66, 90)), 3, 4]
    terms = [{k: second_difference(n)} for k, n in enumerate(shape)]
    bumps = {k: scipy.sparse.diags(5 * rng.random(n)) for k, n in enumerate(shape)}
    return operator([*terms, bumps], shape)


def reactions(rng, d):
    """The chemical master equation of a cascade: each species is made by the last, and decays."""
    n, terms = 9, []
    birth = np.eye(n, k=-1) - np.diag(np.arange(n) < n - 1)
    count = np.diag(np.arange(n, dtype=float))
    for k in range(3):
        terms.append({k: rng.uniform(0.5, 2) * (np.eye(n, k=1) @ count - count)})
        terms.append({k: rng.uniform(0.5, 3) * birth} | ({k - 1: count / 2} if k else {}))
    return operator(terms, [n] * 3)


def lindblad(rng, d):
    """A driven, damped chain. Each mode is the density matrix of one spin."""
    sites, eye, terms = d // 2, np.eye(2), []
    for k in range(sites):
        field, number = rng.uniform(0.2, 1) * X, UP.T @ UP
        damping = np.kron(UP, UP) - (np.kron(number, eye) + np.kron(eye, number)) / 2
        terms.append({k: rng.random() * damping - 1j * (np.kron(field, eye) - np.kron(eye, field))})
    for k in range(sites - 1):
        terms += [{k: s * P, k + 1: P} for s, P in ((-1j, np.kron(Z, eye)), (1j, np.kron(eye, Z)))]
    return operator(terms, [4] * sites)


def diffusion(rng, d):
    return operator([{k: second_difference(10) / 121} for k in range(3)], [10] * 3)


def corner_loss(rng, d):
    """Unitary, but where all spins are up."""
    terms = [{k: -1j * (Z + 0.02 * rng.random() * X)} for k in range(d)]
    corner = dict.fromkeys(range(d), UP @ UP.T)
    return operator([*terms, corner | {0: rng.uniform(-2, 1) * corner[0]}], [2] * d)


def fast_phases(rng, d):
    """A slow swap across them, and on a last mode perhaps a stiff decay."""
    terms = [{k: -100j * Z} for k in range(3)] + [{0: -0.1j * a, 2: a.T} for a in (UP, UP.T)]
    return operator([*terms, {3: rng.choice([0, 1e4]) * np.array([[-1, 1], [1, -1]])}], [2] * 4)


def drift(rng, d):
    """Far from normal: it amplifies what lies upstream."""
    hop = np.eye(10, k=-1) * rng.uniform(1, 3) + np.eye(10, k=1) * rng.uniform(0, 0.2) - np.eye(10)
    return operator([{k: hop} for k in range(3)], [10] * 3)


HERMITIAN = {f.__name__: f for f in (xxz, ising, disordered, distant, quantized, long_modes)}
# The operator, and the range of t: its direction, and the powers of ten of its size.
FLOWS = {
    "real time, neighbours": (xxz, -1j, (-0.5, 0.6)),
    "real time, disordered": (disordered, -1j, (-0.5, 0.3)),
    "real time, distant": (distant, -1j, (-0.5, 0.6)),
    "imaginary time": (ising, -1.0, (-0.5, 1)),
    "complex time": (distant, -0.6 - 0.8j, (-0.5, 0.7)),
    "quantized diffusion": (quantized, -1.0, (-4, -1.5)),
    "reactions": (reactions, 1.0, (-0.5, 1.3)),
    "lindblad": (lindblad, 1.0, (-0.5, 0.6)),
    "small part, imaginary time": (xxz, -1.0, (0.3, 1)),
    "small part, diffusion": (diffusion, -1.0, (-0.3, 0.4)),
    "loss in a corner": (corner_loss, 1.0, (-0.5, 0.5)),
    "fast phases": (fast_phases, 1.0, (0, 1.2)),
    "drift": (drift, 1.0, (-0.3, 0.5)),
}


class Run(NamedTuple):
    family: str
    index: int
    excess: float  # the true error over the tolerance
    converged: bool


def product_state(rng, shape):
    return TensorTrain.from_vectors([np.eye(n)[rng.integers(n)] for n in shape])


def eigenvalues(family, index, seed):
    rng = np.random.default_rng([seed, list(HERMITIAN).index(family), index])
    A, matrix = HERMITIAN[family](rng, int(rng.integers(6, 11)))
    k, rtol, sign = int(rng.integers(1, 5)), 10 ** rng.uniform(-8, -4), rng.choice([1, 1, -1])
    x0 = product_state(rng, A.input_shape) if index % 2 else None
    which = "SA" if sign > 0 else "LA"
    values, vectors, info = krptt.eigsh(A, k, which=which, x0=x0, rtol=rtol, rng=rng)
    exact = sign * scipy.linalg.eigvalsh(sign * matrix.toarray(), subset_by_index=(0, k - 1))
    columns = np.column_stack([ref.dense(x.cores).ravel() for x in vectors])
    errors = [
        np.abs(values / exact - 1),
        np.linalg.norm(matrix @ columns - columns * values, axis=0) / np.abs(values),
        np.abs(columns.T.conj() @ columns - np.eye(k)),
    ]
    return Run(family, index, max(map(np.max, errors)) / rtol, info.converged)


def start_of(rng, family, index, matrix, shape):
    if family == "loss in a corner":
        return TensorTrain.from_vectors([[1, 0]] * len(shape))
    x = product_state(rng, shape) if index % 3 else TensorTrain.random(shape, 2, rng=rng)
    if family.startswith("small part"):  # beside the part that decays the fastest
        fastest = scipy.linalg.eigh(matrix.toarray())[1][:, -1].reshape(shape)
        return TensorTrain.from_dense(fastest) + 10 ** rng.uniform(-8, -3) * x / krptt.norm(x)
    return x


def beside_spectators(A, x, t, **options):
    """The flow on a train too large to be taken whole. Returns it, and its error on the others."""
    rest = TensorTrain.from_vectors([np.eye(8)[0]] * 4)
    whole = krptt.kron(krptt.round(A), TTOperator.eye(rest.shape))
    y, info = krptt.expm_multiply(whole, krptt.kron(x.evaluate(), rest), t, **options)
    part = y[..., 0, 0, 0, 0].evaluate()
    return part, info, krptt.norm(y - krptt.kron(part, rest))


def flows(family, index, seed):
    rng = np.random.default_rng([seed, list(FLOWS).index(family), index])
    build, direction, powers = FLOWS[family]
    A, matrix = build(rng, int(rng.integers(7, 11)))
    t, rtol = direction * 10 ** rng.uniform(*powers), 10 ** rng.uniform(-7, -2)
    x = start_of(rng, family, index, matrix, A.input_shape).evaluate()
    if index % 4:
        y, info, outside = beside_spectators(A, x, t, rtol=rtol, rng=rng)
    else:
        (y, info), outside = krptt.expm_multiply(A, x, t, rtol=rtol, rng=rng), 0
    start = ref.dense(x.cores).ravel()
    if build is quantized:
        values, vectors = scipy.linalg.eigh_tridiagonal(matrix.diagonal(), matrix.diagonal(1))
        exact = vectors @ (np.exp(t * values) * (start @ vectors))
    elif build is fast_phases:
        exact = scipy.linalg.expm(t * matrix.toarray()) @ start
    else:
        exact = scipy.sparse.linalg.expm_multiply(t * matrix, start)
    error = np.hypot(np.linalg.norm(ref.dense(y.cores).ravel() - exact), outside)
    return Run(family, index, error / np.linalg.norm(exact) / rtol, info.converged)


def run_case(family, index, seed):
    with warnings.catch_warnings(action="ignore", category=krptt.AccuracyWarning):
        return (eigenvalues if family in HERMITIAN else flows)(family, index, seed)


def summary(label, runs):
    silent = [run.excess for run in runs if run.converged]
    return [label, len(runs), len(runs) - len(silent), f"{max(silent, default=0):.2f}"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("solver", choices=["eigsh", "expm_multiply"])
    parser.add_argument("--cases", type=int, help="216, or 260 of flows")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--workers", type=int)
    arguments = parser.parse_args()
    families, limit = (HERMITIAN, 1) if arguments.solver == "eigsh" else (FLOWS, 2)
    count = (arguments.cases or (216 if families is HERMITIAN else 260)) // len(families)
    jobs = [(family, index, arguments.seed) for family in families for index in range(count)]
    runs = in_processes(run_case, jobs, arguments.workers)
    rows = [summary(family, [run for run in runs if run.family == family]) for family in families]
    header = ["family", "runs", "warned", "worst silent error ÷ tolerance"]
    print_study(header, [*rows, summary("**all**", runs)], arguments.solver)
    for run in runs:
        if run.excess > limit or not run.converged:
            print(run)
    sys.exit(any(run.converged and run.excess > limit for run in runs))


if __name__ == "__main__":
    main()
