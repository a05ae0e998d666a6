"""A chemical master equation: each species of a cascade is made by the last one, and decays."""

import numpy as np

import krptt


def generator(species, n, source=2.0, gain=0.8):
    """Mode k counts the molecules of species k, up to n − 1."""
    count = np.diag(np.arange(n, dtype=float))
    birth = np.eye(n, k=-1) - np.diag(np.arange(n) < n - 1)
    death = np.eye(n, k=1) @ count - count
    terms = [{0: source * birth}, *({k: death} for k in range(species))]
    terms += [{k - 1: gain * count, k: birth} for k in range(1, species)]
    return krptt.KroneckerOperator(terms, shape=[n] * species)


def mean_counts(species, n, times, rtol=1e-4):
    """One row per time, from a start with no molecules."""
    empty = krptt.TensorTrain.from_vectors([np.eye(n)[0]] * species)
    densities, _ = krptt.expm_multiply(generator(species, n), empty, times, rtol=rtol, rng=0)
    others = [[j for j in range(species) if j != k] for k in range(species)]
    return np.array([[p.sum(axes).to_dense() @ np.arange(n) for axes in others] for p in densities])


if __name__ == "__main__":
    times = [0.5, 1.0, 2.0]
    for time, means in zip(times, mean_counts(species=8, n=16, times=times), strict=True):
        print(f"time {time}: mean counts {means.round(3)}")
