"""A Heisenberg chain that starts as ↑↓↑↓…: its magnetisation decays and its entanglement grows."""

import importlib.util

import numpy as np

import krptt

RAISE, SPIN_Z = np.array([[0.0, 1.0], [0.0, 0.0]]), np.diag([0.5, -0.5])


def hamiltonian(sites):
    pairs = [(RAISE / 2, RAISE.T), (RAISE.T / 2, RAISE), (SPIN_Z, SPIN_Z)]
    terms = [{k: a, k + 1: b} for k in range(sites - 1) for a, b in pairs]
    return krptt.KroneckerOperator(terms, shape=[2] * sites)


def entropy(psi):
    weights = psi.singular_values(psi.ndim // 2) ** 2
    weights = weights[weights > 0]
    return -np.sum(weights * np.log(weights))


def quench(sites, steps, dt=0.1, rtol=1e-3):
    """Rows of the time, the staggered magnetisation and the entropy of half the chain."""
    signs = (-1) ** np.arange(sites)
    start = krptt.TensorTrain.from_vectors([np.eye(2)[k % 2] for k in range(sites)])
    times = dt * np.arange(1, steps + 1)
    states, _ = krptt.expm_multiply(hamiltonian(sites), start, -1j * times, rtol=rtol, rng=0)
    rows = [(np.mean(signs * krptt.expect(psi, SPIN_Z).real), entropy(psi)) for psi in states]
    return np.column_stack([times, rows])


def draw(rows, ground_entropy):
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots()
    axes.plot(rows[:, 0], rows[:, 1:], label=["staggered magnetisation", "entanglement entropy"])
    axes.axhline(ground_entropy, color="gray", linestyle=":", label="entropy of the ground state")
    axes.set(xlabel="time")
    axes.legend()
    figure.savefig("quench.png")


if __name__ == "__main__":
    (energy,), (ground,), _ = krptt.eigsh(hamiltonian(20), rng=0)
    print(f"ground state: energy {energy:.6f}, entropy {entropy(ground):.4f}")
    result = quench(sites=20, steps=20)
    print("time {:.1f}: magnetisation {:.4f}, entropy {:.4f}".format(*result[-1]))
    if importlib.util.find_spec("matplotlib"):
        draw(result, entropy(ground))
