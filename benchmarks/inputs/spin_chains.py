"""Uniform spin chains, and what is known of them in closed form."""

import numpy as np
import scipy.linalg

import krptt

from .models import X, Z, exchange


def heisenberg(d, anisotropy=1.0):
    terms = [term for k in range(d - 1) for term in exchange(k, k + 1, 1.0, anisotropy)]
    return krptt.round(krptt.KroneckerOperator(terms, shape=[2] * d))


def ising(d, field=1.5):
    terms = [{k: -X, k + 1: X} for k in range(d - 1)] + [{k: -field * Z} for k in range(d)]
    return krptt.KroneckerOperator(terms, shape=[2] * d)


def ising_energy(d, field=1.5):
    """By free fermions."""
    return -scipy.linalg.svdvals(field * np.eye(d) + np.eye(d, k=1)).sum()


def neel(d):
    return krptt.TensorTrain.from_vectors([np.eye(2)[k % 2] for k in range(d)])


def magnetisation_error(psi, t):
    """Of the XX chain from `neel`, against free fermions."""
    d, found, gram = psi.ndim, [], np.ones((1, 1))
    for core in psi.orthogonalize(-1).cores[::-1]:
        slices = np.einsum("aib,bc,dic->iad", core, gram, core.conj(), optimize=True)
        found.append((slices[0] - slices[1]).trace().real / 2)
        gram = slices.sum(0)
    hops = scipy.linalg.expm(-0.5j * t * (np.eye(d, k=1) + np.eye(d, k=-1)))
    return np.abs(found[::-1] - (np.abs(hops) ** 2 @ (1 - np.arange(d) % 2) - 0.5)).max()
