"""The influence functional of a bosonic bath on a spin, built by `CanonicalTrain.apply`.

A mode is a time step, and its index is the spin's value on the forward and on the backward path.
"""

import numpy as np

import krptt
from krptt.sweeps import CanonicalTrain

FORWARD, BACKWARD = np.array([1, 1, -1, -1]), np.array([1, -1, 1, -1])


def coupling(eta):
    """The factor between a later step (rows) and an earlier one (columns)."""
    return np.exp(-np.outer(FORWARD - BACKWARD, eta * FORWARD - np.conj(eta) * BACKWARD))


def layer(memory):
    """One step's coupling to itself and to the steps before it, as an operator on those."""
    itself, *earlier = map(coupling, memory)
    terms = [
        [*(np.diag(factor[s]) for factor in earlier[::-1]), np.diag(itself[s] * np.eye(4)[s])]
        for s in range(4)
    ]
    return krptt.KroneckerOperator(terms)


def influence_functional(memory, steps, rtol):
    """`memory` holds the bath's correlations at distances 0, 1, … of time steps."""
    psi = CanonicalTrain(krptt.TensorTrain.ones([4] * steps))
    for step in range(steps):
        A = layer(memory[: step + 1])
        psi.apply(A, step + 1 - A.ndim, rtol=rtol / steps, rng=step)  # whatever the length of psi
    return psi.to_train()


if __name__ == "__main__":
    ohmic = 0.02 / (1 + 0.5j * np.arange(12)) ** 2
    functional = influence_functional(ohmic, steps=100, rtol=1e-2)
    print(f"100 steps with a memory of 12: rank {max(functional.ranks)}")
