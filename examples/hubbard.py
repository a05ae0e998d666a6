"""The ground state of a Hubbard chain at half filling, with both particle numbers conserved."""

import numpy as np

import krptt

# A site is empty, or holds an electron with spin down, with spin up, or both.
CHARGES, PARITY = [[0, 0], [0, 1], [1, 0], [1, 1]], [1, -1, -1, 1]
REMOVE = np.array([[0.0, 1.0], [0.0, 0.0]])
UP, DOWN = np.kron(REMOVE, np.eye(2)), np.kron(np.diag([1.0, -1.0]), REMOVE)
DOUBLE = UP.T @ UP @ DOWN.T @ DOWN


def hamiltonian(sites, repulsion):
    pairs = [(i, j) for k in range(sites - 1) for i, j in ((k, k + 1), (k + 1, k))]
    terms = [{i: -c.T, j: c} for i, j in pairs for c in (UP, DOWN)]
    terms += [{k: repulsion * DOUBLE} for k in range(sites)]
    return krptt.KroneckerOperator(terms, shape=[4] * sites, parity=PARITY)


def ground_state(sites, repulsion, rtol):
    neel = krptt.TensorTrain.from_vectors([np.eye(4)[2 - k % 2] for k in range(sites)])
    start = neel.with_charges([CHARGES] * sites)
    (energy,), (state,), _ = krptt.eigsh(hamiltonian(sites, repulsion), x0=start, rtol=rtol, rng=0)
    return energy, state


if __name__ == "__main__":
    energy, state = ground_state(24, 4.0, rtol=1e-5)
    print(f"energy {energy:.9f} at rank {max(state.ranks)}; it is -13.406070974")
    print(f"doubly occupied: {krptt.expect(state, DOUBLE).mean():.4f}")
    green = krptt.expect(state, UP.T, UP, parity=PARITY)
    print("one-particle correlations from the middle:", green[12, 12:18].round(4))
