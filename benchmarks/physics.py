"""Spin chains and fields in plain NumPy. Operator cores are (r, out, in, r')."""

import numpy as np
import scipy.linalg

SX, SY, SZ = np.array([[0, 0.5], [0.5, 0]]), np.array([[0, -0.5j], [0.5j, 0]]), np.diag([0.5, -0.5])


def quench(d, times, rank, anisotropy=1.0, seed=5, dt=0.25):
    """A tilted Néel state under Trotterised XXZ evolution, at each of `times`."""
    angles = np.arange(d) * np.pi / 2 + np.random.default_rng(seed).normal(0, 0.2, d)
    x = [np.array([np.cos(a), np.sin(a)], complex).reshape(1, 2, 1) for a in angles]
    bond = np.kron(SX, SX) + np.kron(SY, SY) + anisotropy * np.kron(SZ, SZ)
    gate, states = scipy.linalg.expm(-0.5j * dt * bond).reshape(2, 2, 2, 2), []
    for step in range(1, round(max(times) / dt) + 1):
        for forward in True, False:
            for k in range(d - 1) if forward else range(d - 2, -1, -1):
                pair = np.tensordot(
                    np.tensordot(x[k], x[k + 1], 1), gate, ((1, 2), (2, 3))
                ).transpose(0, 2, 3, 1)
                u, s, vh = np.linalg.svd(pair.reshape(2 * len(pair), -1), full_matrices=False)
                r = min(rank, int((s > 1e-10).sum()))
                u, vh = (u[:, :r], s[:r, None] * vh[:r]) if forward else (u[:, :r] * s[:r], vh[:r])
                x[k], x[k + 1] = u.reshape(-1, 2, r), vh.reshape(r, 2, -1)
        states += [list(x) for t in times if round(t / dt) == step]
    return states


def heisenberg(d, decays=(0.0,), weights=(1.0,)):
    """Couplings Σ w λ^(distance − 1), as an operator of rank 2 + 3 len(decays)."""
    rank, up = 2 + 3 * len(decays), np.array([[0, 1.0], [0, 0]])
    w = np.zeros((rank, 2, 2, rank))
    w[0, :, :, 0] = w[-1, :, :, -1] = np.eye(2)
    for j, (decay, weight) in enumerate(zip(decays, weights, strict=True)):
        for i, (a, b) in enumerate(((up, up.T / 2), (up.T, up / 2), (SZ, SZ)), 1 + 3 * j):
            w[0, :, :, i], w[i, :, :, i], w[i, :, :, -1] = weight * a, decay * np.eye(2), b
    return [w[:1]] + [w] * (d - 2) + [w[..., -1:]]


def long_range(d, terms=8, power=2.0):
    """Couplings close to 1 / distance^power."""
    decays, distance = np.exp(-np.geomspace(0.03, 4, terms)), np.arange(1.0, d)
    weights = np.linalg.lstsq(decays ** (distance[:, None] - 1), distance**-power, rcond=None)[0]
    return heisenberg(d, decays, weights)


def field(bits, rank, seed):
    """A smooth random field on 2^bits × 2^bits points, quantized with the scales interleaved."""
    n, rng = 2**bits, np.random.default_rng(seed)
    k = np.hypot(*np.meshgrid(np.fft.fftfreq(n, 1 / n), np.fft.rfftfreq(n, 1 / n), indexing="ij"))
    a = np.fft.irfft2(
        (rng.normal(size=k.shape) + 1j * rng.normal(size=k.shape))
        * (1 + k) ** -2.0
        * np.exp(-k / 6)
    )
    a = (
        a.reshape([2] * 2 * bits)
        .transpose([j for i in range(bits) for j in (i, i + bits)])
        .reshape(1, -1)
    )
    a, cores = a / np.linalg.norm(a), []
    for _ in range(2 * bits - 1):
        u, s, vh = np.linalg.svd(a.reshape(2 * len(a), -1), full_matrices=False)
        r = min(rank, int((s > 1e-12 * s[0]).sum()))
        cores.append(u[:, :r].reshape(-1, 2, r))
        a = s[:r, None] * vh[:r]
    return [*cores, a.reshape(-1, 2, 1)]


def qtt_laplacian(bits):
    """tridiag(−1, 2, −1) of size 2^bits."""
    eye, shift, zero = np.eye(2), np.eye(2, k=1), np.zeros((2, 2))
    w = np.array([[eye, shift.T, shift], [zero, shift, zero], [zero, zero, shift.T]]).transpose(
        0, 2, 3, 1
    )
    return [w[:1]] + [w] * (bits - 2) + [w @ [[2.0], [-1], [-1]]]
