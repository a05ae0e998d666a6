"""A Heisenberg chain that starts as ↑↓↑↓…: its magnetisation decays and its entanglement grows."""

import importlib.util

import numpy as np

import krptt

RAISE, SPIN_Z = np.array([[0.0, 1.0], [0.0, 0.0]]), np.diag([0.5, -0.5])


def local(sites, factors):
    """A Kronecker product with the identity wherever `factors` has no entry."""
    return [factors.get(k) for k in range(sites)]


def hamiltonian(sites):
    pairs = [(RAISE / 2, RAISE.T), (RAISE.T / 2, RAISE), (SPIN_Z, SPIN_Z)]
    terms = [local(sites, {k: a, k + 1: b}) for k in range(sites - 1) for a, b in pairs]
    return krptt.round(krptt.KroneckerOperator(terms))


def step(H, psi, dt, rtol):
    """exp(−i dt H) psi by its Taylor series, whose small terms need little relative accuracy."""
    terms = [psi]
    while krptt.norm(terms[-1]) > rtol:
        terms.append(krptt.round(-1j * dt / len(terms) * (H @ terms[-1]), atol=rtol, rng=0))
    psi = krptt.round(sum(terms), rtol=rtol, rng=0)
    return psi / krptt.norm(psi)


def entropy(psi):
    weights = psi.singular_values(psi.ndim // 2) ** 2
    weights = weights[weights > 0]
    return -np.sum(weights * np.log(weights))


def quench(sites, steps, dt=0.1, rtol=1e-6):
    """Rows of the time, the staggered magnetisation and the entropy of half the chain."""
    H = hamiltonian(sites)
    spins = [local(sites, {k: (-1) ** k * SPIN_Z / sites}) for k in range(sites)]
    staggered = krptt.round(krptt.KroneckerOperator(spins))
    psi = krptt.TensorTrain.from_vectors([np.eye(2)[k % 2] for k in range(sites)])
    rows = []
    for j in range(1, steps + 1):
        psi = step(H, psi, dt, rtol)
        rows.append((j * dt, krptt.vdot(psi, staggered @ psi).real, entropy(psi)))
    return np.array(rows)


def draw(rows):
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots()
    axes.plot(rows[:, 0], rows[:, 1:], label=["staggered magnetisation", "entanglement entropy"])
    axes.set(xlabel="time")
    axes.legend()
    figure.savefig("quench.png")


if __name__ == "__main__":
    result = quench(sites=20, steps=20)
    print("time {:.1f}: magnetisation {:.4f}, entropy {:.4f}".format(*result[-1]))
    if importlib.util.find_spec("matplotlib"):
        draw(result)
