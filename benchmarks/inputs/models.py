"""Random Hamiltonians and generators of flows, each with its sparse matrix."""

import itertools

import numpy as np
import scipy.sparse

from krptt import KroneckerOperator, TTOperator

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
