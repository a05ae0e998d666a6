"""Inputs with conserved charges, made by NumPy alone."""

import functools
from typing import NamedTuple

import numpy as np
from support import dense, gaussian

import krptt


class Case(NamedTuple):
    modes: list
    modulo: object
    total: object

    @property
    def shape(self):
        return tuple(len(mode) for mode in self.modes)

    def reduced(self, charges):
        modulo = np.broadcast_to(self.modulo, charges.shape[-1])
        return np.where(modulo > 0, charges % np.maximum(modulo, 1), charges)

    def rows(self, k):
        return np.reshape(self.modes[k], (self.shape[k], -1))

    def sums(self, modes=None):
        """The charges of each entry, in C order."""
        sums = self.rows(0)[:1] * 0
        for k in range(len(self.modes)) if modes is None else modes:
            sums = (sums[:, None] + self.rows(k)).reshape(-1, sums.shape[1])
        return self.reduced(sums)

    def mask(self):
        return (self.sums() == self.reduced(np.atleast_1d(self.total))).all(axis=1)

    def attach(self, x, total=None):
        return x.with_charges(self.modes, modulo=self.modulo, total=total)

    def train(self, rng, dtype="float64", decay=1.0, terms=3):
        """A charged train, and its entries as a vector."""
        parts = (
            krptt.TensorTrain.random(self.shape, 1, dtype=dtype, rng=rng) for _ in range(terms)
        )
        x = krptt.linear_combination(parts, decay ** np.arange(terms)).evaluate()
        return self.attach(x, self.total), dense(x).ravel() * self.mask()

    def matrix(self, rng, modes, dtype="float64", shift=0):
        """A random one on those modes, which adds `shift` to the charges."""
        sums = self.sums(modes)
        allowed = ~self.reduced(sums[:, None] - sums - shift).any(axis=2)
        return gaussian(rng, allowed.shape, dtype) * allowed.astype(dtype)

    def hamiltonian_alone(self, rng, dtype="float64", reach=2):
        d, terms = len(self.modes), []
        for key in [(i, j) for i in range(d) for j in range(i + 1, min(d, i + reach + 1))] or [
            (0,)
        ]:
            h = self.matrix(rng, key, dtype)
            terms.append({key: (h + h.T.conj()) / 4})
        return krptt.KroneckerOperator(terms, shape=self.shape)

    def hamiltonian(self, rng, dtype="float64"):
        """A Hermitian operator that conserves the charges, and its matrix."""
        H = self.hamiltonian_alone(rng, dtype)
        return H, sum(embedded(h, key, self.shape) for term in H.terms for key, h in term.items())

    def holds(self, y):
        """Whether y has these charges, and exact zeros outside the sector."""
        total = self.reduced(np.atleast_1d(self.total))
        return (
            np.array_equal(np.atleast_1d(y.charges.total), total)
            and not dense(y).ravel()[~self.mask()].any()
        )


ELECTRON = [[0, 0], [1, 1], [1, -1], [2, 0]]
CASES = {
    "spins": Case([[0, 1]] * 8, 0, 4),
    "one particle": Case([[0, 1]] * 6, 0, 1),
    "one state": Case([[1, -1]] * 5, 0, 5),
    "electrons": Case([ELECTRON] * 4, 0, (4, 0)),
    "parity": Case([[1, 0, 1]] * 5, 2, 1),
    "clock and number": Case([[[0, 0], [1, 1], [2, 1]]] * 5, (3, 0), (1, 3)),
    "uneven": Case([[2, -1, 0], [5], [0, 0, 1, 1, 3], [1, 0], [-2, 0, 2, 0]], 0, 7),
    "one mode": Case([[0, 1, 1, 2]], 0, 1),
    "no charge": Case([[0, 0, 0]] * 4, 0, 0),
}


def embedded(matrix, modes, shape):
    """The matrix on those modes, in that order, as one on all."""
    others = [k for k in range(len(shape)) if k not in modes]
    whole = functools.reduce(np.kron, [np.eye(shape[k]) for k in others], matrix)
    order = [*modes, *others]
    axes = np.argsort(order)
    whole = whole.reshape([shape[k] for k in order] * 2).transpose(*axes, *(axes + len(shape)))
    return whole.reshape(np.prod(shape), -1)


def regauged(rng, cores):
    """The same tensor or operator, with a random invertible matrix on each bond."""
    cores = list(cores)
    for k in range(1, len(cores)):
        rank = len(cores[k])
        gauge = np.linalg.qr(gaussian(rng, (rank, rank), cores[k].dtype))[0] * rng.uniform(
            0.3, 3, rank
        )
        cores[k - 1], cores[k] = (
            cores[k - 1] @ gauge,
            np.tensordot(np.linalg.inv(gauge), cores[k], 1),
        )
    return cores


def flat(x):
    return dense(x).ravel()


def assert_close(found, truth, tolerance=1e-12):
    found = flat(found) if isinstance(found, krptt.TensorTrain) else np.ravel(found)
    assert np.linalg.norm(found - np.ravel(truth)) <= tolerance * np.linalg.norm(truth)
