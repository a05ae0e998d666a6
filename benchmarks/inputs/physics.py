"""Spin chains and fields in plain NumPy. Operator cores are (r, out, in, r')."""

import numpy as np
import scipy.linalg

from .. import reference as ref

SX, SY, SZ = np.array([[0, 0.5], [0.5, 0]]), np.array([[0, -0.5j], [0.5j, 0]]), np.diag([0.5, -0.5])


def quench(d, times, rank, anisotropy=1.0, seed=5, dt=0.25, tilt=0.2):
    """A tilted Néel state under Trotterised XXZ evolution, at each of `times`."""
    angles = np.arange(d) * np.pi / 2 + np.random.default_rng(seed).normal(0, tilt, d)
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


def trotter_step(d, dt=0.25, anisotropy=1.0):
    """XXZ gates on the even and then the odd bonds, as one operator of rank 4. d is even."""
    bond = np.kron(SX, SX) + np.kron(SY, SY) + anisotropy * np.kron(SZ, SZ)
    gate = scipy.linalg.expm(-1j * dt * bond).reshape(2, 2, 2, 2)
    u, s, v = np.linalg.svd(gate.swapaxes(1, 2).reshape(4, 4))
    first, second = (u * s).reshape(2, 2, 4), v.reshape(4, 2, 2)
    middle = np.einsum("aij,jkb->aikb", second, first), np.einsum("ijb,ajk->aikb", first, second)
    return [first[None], *(middle[k % 2] for k in range(1, d - 1)), second[..., None]]


def boundary(d, bond, rank, seed=0):
    """A row of the norm of a random 2-D network state, and the boundary after three such rows."""
    rng = np.random.default_rng(seed)

    def row():
        shapes = [(bond if k else 1, bond, bond, bond if k < d - 1 else 1, 2) for k in range(d)]
        sites = [rng.uniform(-0.4, 1, shape) for shape in shapes]
        cores = [
            np.einsum("abcdp,efghp->aebfcgdh", t, t).reshape(len(t) ** 2, bond**2, bond**2, -1)
            for t in sites
        ]
        return [core / np.linalg.norm(core) * bond**2 for core in cores]

    x = [np.ones((1, bond**2, 1))] * d
    for _ in range(3):
        x = ref.round_classical(ref.apply(row(), x), max_rank=rank)
        x[-1] = x[-1] / np.linalg.norm(x[-1])
    return row(), x


def field(bits, rank, seed, scale=6, rtol=0.0):
    """A random field on 2^bits × 2^bits points, quantized with the scales interleaved.

    Its spectrum ends near the wave number `scale`.
    """
    n, rng = 2**bits, np.random.default_rng(seed)
    k = np.hypot(*np.meshgrid(np.fft.fftfreq(n, 1 / n), np.fft.rfftfreq(n, 1 / n), indexing="ij"))
    a = np.fft.irfft2(
        (rng.normal(size=k.shape) + 1j * rng.normal(size=k.shape))
        * (1 + k) ** -2.0
        * np.exp(-k / scale)
    )
    a = (
        a.reshape([2] * 2 * bits)
        .transpose([j for i in range(bits) for j in (i, i + bits)])
        .reshape(1, -1)
    )
    a, cores = a / np.linalg.norm(a), []
    for _ in range(2 * bits - 1):
        u, s, vh = np.linalg.svd(a.reshape(2 * len(a), -1), full_matrices=False)
        needed = np.cumsum(s[::-1] ** 2) > rtol**2 / (2 * bits - 1)
        r = min(rank, int((s > 1e-12 * s[0]).sum()), int(needed.sum()))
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


def influence_layer(steps, memory, first, coupling=0.3):
    """For a spin in an Ohmic bath (PT-TEMPO): how time step `first` weighs those after it."""
    times, eye = 0.5j * np.arange(memory + 2), np.eye(4)  # in units of the bath's cutoff
    phase = 2 * coupling * (np.log1p(times) - times)
    ket, bra = np.repeat([0.5, -0.5], 2), np.tile([0.5, -0.5], 2)
    weights = [
        np.exp(-np.outer(eta * ket - np.conj(eta) * bra, ket - bra))
        for eta in (phase[1], *np.diff(phase, 2))
    ]
    later = (np.einsum("ab,ai->aib", eye, weight) for weight in weights[1 : steps - first])
    cores = [(eye * weights[0])[None], *later]
    cores[-1] = cores[-1].sum(2, keepdims=True)
    return [np.einsum("aib,ij->aijb", core, eye) for core in cores]


def influence(steps=32, memory=16, layers=12, rtol=1e-6):
    """The next layer of that influence functional, and the product of those before it."""

    def padded(first):
        layer, eyes = influence_layer(steps, memory, first), [np.eye(4)[None, :, :, None]] * steps
        return eyes[:first] + layer + eyes[first + len(layer) :]

    x = [np.full((1, 4, 1), 0.5)] * steps
    for first in range(layers):
        x = ref.cut_below(ref.apply(padded(first), x), rtol / steps)
    return padded(layers), x


def parity_check(d, sites):
    """The projector on the bits whose sum over `sites` is even, as a decoder applies it."""
    eye, flip = np.eye(2), np.eye(2)[::-1]
    diagonals = [np.stack([eye, flip if k in sites else eye], 1) for k in range(d)]
    diagonals[0], diagonals[-1] = diagonals[0][:1], diagonals[-1][:, :, :1]
    return [np.einsum("aib,ij->aijb", core, eye) for core in diagonals]


def hierarchy(modes, levels, coupling=0.5):
    """Hierarchical equations of motion: a spin's two indices, and its bath's modes between them."""
    lower, eye = np.diag(np.sqrt(np.arange(1.0, levels)), 1), np.eye(levels)
    spin, terms = (2 * SX + SZ).astype(complex), []

    def term(weight, first, last, k=None, factor=None):
        middle = [factor if j == k else eye for j in range(modes)]
        factors = [weight * first, *middle, last]
        terms.append([np.asarray(f, complex).reshape(1, -1, 1) for f in factors])

    term(-1j, spin, np.eye(2))
    term(1j, np.eye(2), spin)
    for k in range(modes):
        strength = coupling / (1 + k) * (1 - 0.3j * (k == 0))
        term(-(1 + 2 * k), np.eye(2), np.eye(2), k, lower.T @ lower)
        term(-1j, SZ, np.eye(2), k, lower + strength * lower.T)
        term(1j, np.eye(2), SZ, k, lower + np.conj(strength) * lower.T)
    cores, sizes = ref.round_classical(ref.add(terms), 1e-14), [2, *[levels] * modes, 2]
    return [core.reshape(len(core), n, n, -1) for core, n in zip(cores, sizes, strict=True)]
