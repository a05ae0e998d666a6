"""The Allen-Cahn equation u' = ε u'' + u − u³ on 2**bits points, one mode per bit of the index."""

import importlib.util

import numpy as np

import krptt
from krptt import qtt


def start(bits):
    """At the inner points of [0, 1], where u is 0 at both ends."""
    spacing = 1 / (2**bits + 1)
    waves = [qtt.exp(bits, 1j * np.pi * k, spacing, 1).imag for k in (3, 8)]
    return krptt.round(0.3 * waves[0] + 0.2 * waves[1])


def evolve(bits, steps, dt=0.1, epsilon=1e-4, rtol=1e-7):
    """The state before and after every step. Diffusion is implicit and the reaction explicit."""
    second = (2**bits + 1) ** 2 * qtt.laplacian(bits)
    implicit = krptt.round(krptt.TTOperator.eye([2] * bits) - dt * epsilon * second)
    states = [start(bits)]
    for _ in range(steps):
        u = states[-1]
        explicit = krptt.round(u + dt * (u - u**3), rtol=rtol, rng=0)
        states.append(krptt.amen(implicit, explicit, u, rtol=rtol, rng=0)[0])
    return states


def draw(states):
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots()
    for j in range(0, len(states), 10):
        coarse = states[j][(..., *[0] * max(states[j].ndim - 10, 0))].to_dense().ravel()
        axes.plot(np.arange(len(coarse)) / len(coarse), coarse, label=f"step {j}")
    axes.set(xlabel="x", ylabel="u")
    axes.legend()
    figure.savefig("allen_cahn.png")


if __name__ == "__main__":
    result = evolve(bits=16, steps=50)
    print(f"rank {max(result[-1].ranks)}, mean of u² {(result[-1] ** 2).mean():.4f}")
    if importlib.util.find_spec("matplotlib"):
        draw(result)
