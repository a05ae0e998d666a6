"""The Hamiltonians of molecules, from their integrals in the folder `integrals/` beside this file.

The integrals were computed with PySCF. `h8` and `h10` are chains of hydrogen atoms 1 Å apart, in
STO-6G with Löwdin orbitals. `n2` is nitrogen at 1.1 Å in 6-31G, with 16 active orbitals.
"""

import itertools
from pathlib import Path

import numpy as np

from krptt import KroneckerOperator, TensorTrain

from .sectors import ORBITAL, PARITY, SPINS

FOLDER = Path(__file__).with_name("integrals")


def integrals(name):
    """`one`, `two` in the chemists' order, the constant `core`, and the number of `electrons`."""
    with np.load(FOLDER / f"{name}.npz") as file:
        return dict(file)


def terms(name):
    """As lists of pairs (orbital, matrix), without the constant."""
    data, raised = integrals(name), [c.T for c in SPINS]
    one, two = data["one"], data["two"]
    states, found = list(itertools.product(range(len(one)), (0, 1))), []
    for (p, a), (q, b) in itertools.product(states, repeat=2):
        if a == b and abs(one[p, q]) > 1e-12:
            found.append([(p, one[p, q] * raised[a]), (q, SPINS[b])])
    pairs = list(itertools.combinations(states, 2))
    for ((p, a), (q, b)), ((r, c), (s, e)) in itertools.product(pairs, repeat=2):
        weight = two[p, r, q, s] * (a == c and b == e) - two[p, s, q, r] * (a == e and b == c)
        if abs(weight) > 1e-12:
            found.append([(p, weight * raised[a]), (q, raised[b]), (s, SPINS[e]), (r, SPINS[c])])
    return found


def hamiltonian(name, given=None):
    size = len(integrals(name)["one"])
    return KroneckerOperator(given or terms(name), shape=[4] * size, parity=PARITY)


def first_guess(name):
    """One electron on each atom of a chain, or else the lowest orbitals filled."""
    size, electrons = len(integrals(name)["one"]), int(integrals(name)["electrons"])
    filled = [3] * (electrons // 2) + [0] * (size - electrons // 2)
    indices = [1, 2] * (size // 2) if electrons == size else filled
    return TensorTrain.from_vectors(np.eye(4)[indices]).with_charges([ORBITAL] * size)
