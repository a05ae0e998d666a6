"""Functions of indices for `cross`, and arrays for `from_dense`."""

import numpy as np


def _fraction(bits):
    return bits @ 0.5 ** np.arange(1, bits.shape[1] + 1)


def hilbert(i):
    return 1 / (1 + i.sum(1))


def ackley(i):
    x = 8 * i / 31 - 4 + 0.1 * np.arange(i.shape[1])
    cone, ripples = np.sqrt((x * x).mean(1)), np.cos(2 * np.pi * x).mean(1)
    return 20 + np.e - 20 * np.exp(-0.2 * cone) - np.exp(ripples)


def waves(i):
    """Two fast oscillations under slow envelopes, on a quantized line."""
    x = 3 * _fraction(i)
    return np.cos(2**30 * x) * np.cos(2**28 * x / 5**0.5) * np.exp(-x * x) + 2 * np.exp(-x)


def spectral(i):
    """The spectral function of a square lattice, on a quantized Brillouin zone."""
    energy = 0.3 - sum(2 * np.cos(2 * np.pi * _fraction(i[:, axis::2])) for axis in (0, 1))
    return 0.3 / (energy**2 + 0.09)


# Each function with its shape and its tolerance.
FUNCTIONS = {
    "hilbert": (hilbert, [32] * 10, 1e-8),
    "ackley": (ackley, [32] * 10, 1e-6),
    "waves": (waves, [2] * 40, 1e-6),
    "spectral": (spectral, [2] * 24, 1e-4),
}


def chirp(bits=24):
    x = np.linspace(0, 1, 2**bits)
    return (np.sin(300 * x * x) * np.exp(-x) + 1 / (1.01 - x)).reshape([2] * bits)


def potential(bits=24):
    x, y, z = np.meshgrid(*[np.linspace(0, 1, 2 ** (bits // 3))] * 3, indexing="ij", sparse=True)
    return 1 / np.sqrt(0.01 + (x - 0.3) ** 2 + (y - 0.5) ** 2 + (z - 0.6) ** 2)


ARRAYS = {"chirp": chirp, "potential": potential}
