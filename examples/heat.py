"""The heat equation in ten dimensions by explicit Euler steps, on a grid of 31**10 points."""

import numpy as np

import krptt


def laplacian(d: int, n: int) -> krptt.KroneckerOperator:
    second = (np.eye(n, k=1) - 2 * np.eye(n) + np.eye(n, k=-1)) * (n + 1) ** 2
    return krptt.KroneckerOperator(
        [[second if j == k else None for j in range(d)] for k in range(d)]
    )


def sine(d: int, n: int, wave: int) -> krptt.TensorTrain:
    values = np.sin(wave * np.pi * np.arange(1, n + 1) / (n + 1))
    return krptt.TensorTrain([values.reshape(1, n, 1)] * d)


def evolve(
    A: krptt.KroneckerOperator, start: krptt.Expression, dt: float, steps: int
) -> krptt.TensorTrain:
    u = krptt.round(start)
    for _ in range(steps):
        u = krptt.round(u + dt * (A @ u), rtol=1e-10, rng=0)
    return u


def main() -> None:
    d, n, steps = 10, 31, 100
    dt = 0.2 / (d * (n + 1) ** 2)
    waves = [sine(d, n, wave) for wave in (1, 2, 3)]
    u = evolve(laplacian(d, n), krptt.linear_combination(waves, [1, 1, 1]), dt, steps)

    # Each wave is an eigenvector, so the scheme's result is known in closed form.
    rates = 4 * d * (n + 1) ** 2 * np.sin(np.arange(1, 4) * np.pi / (2 * n + 2)) ** 2
    exact = krptt.linear_combination(waves, (1 - dt * rates) ** steps)
    print(f"rank {max(u.ranks)}, error {krptt.norm(u - exact) / krptt.norm(exact):.0e}")


if __name__ == "__main__":
    main()
