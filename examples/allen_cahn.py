"""The Allen-Cahn equation u' = ε u'' + u − u³ on 2**bits points, one mode per bit of the index."""

import importlib.util

import numpy as np
import scipy.sparse

import krptt


def grid(bits):
    return np.arange(1, 2**bits + 1) / (2**bits + 1)


def start(bits):
    points = grid(bits)
    return 0.3 * np.sin(3 * np.pi * points) + 0.2 * np.sin(8 * np.pi * points)


def laplacian(bits):
    """Second differences, with u = 0 at both ends."""
    size = 2**bits
    matrix = scipy.sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], shape=(size, size))
    return (size + 1) ** 2 * krptt.TTOperator.from_dense(matrix, [2] * bits)


def evolve(bits, steps, dt=0.1, epsilon=1e-4, rtol=1e-7):
    """The state before and after every step. Diffusion is implicit and the reaction explicit."""
    implicit = krptt.round(krptt.TTOperator.eye([2] * bits) - dt * epsilon * laplacian(bits))
    states = [krptt.TensorTrain.from_dense(start(bits).reshape([2] * bits), rtol=1e-12)]
    for _ in range(steps):
        u = states[-1]
        explicit = krptt.round(u + dt * (u - u**3), rtol=rtol, rng=0)
        states.append(krptt.amen(implicit, explicit, u, rtol=rtol, rng=0)[0])
    return states


def draw(states):
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots()
    for j in range(0, len(states), 10):
        axes.plot(grid(states[j].ndim), states[j].to_dense().ravel(), label=f"step {j}")
    axes.set(xlabel="x", ylabel="u")
    axes.legend()
    figure.savefig("allen_cahn.png")


if __name__ == "__main__":
    result = evolve(bits=16, steps=50)
    print(f"rank {max(result[-1].ranks)}, mean of u² {(result[-1] ** 2).mean():.4f}")
    if importlib.util.find_spec("matplotlib"):
        draw(result)
