"""The inputs that the speed figures refer to."""

import os
from functools import partial
from pathlib import Path

import numpy as np
import scipy.linalg
import scipy.sparse

import krptt
from krptt import gallery

from . import physics


def w1():
    """d = 10, n = 100: rank 50 plus 1e-5 times rank 50. Returns the train and the rank."""
    return gallery.perturbed_low_rank(10, 100, 50, rng=1), 50


def w2():
    """d = 8, n = 64: rank 40 plus 1e-5 times rank 280."""
    return gallery.perturbed_low_rank(8, 64, 40, noise_rank=280, rng=2), 40


def small():
    """d = 20, n = 2: rank 8 plus 1e-5 times rank 8."""
    return gallery.perturbed_low_rank(20, 2, 8, rng=3), 8


def chain(d=40, rank=96, time=4):
    """The Heisenberg Hamiltonian times a state after a quench."""
    state = physics.quench(d, [time], rank)[0]
    return krptt.TTOperator(physics.heisenberg(d)) @ krptt.TensorTrain(state)


def long_range(d=30, rank=64):
    """The same with couplings near 1 / distance², as an operator of rank 26."""
    state = physics.quench(d, [3.5], rank)[0]
    return krptt.TTOperator(physics.long_range(d)) @ krptt.TensorTrain(state)


def state_sum(d=40, rank=64):
    """Eight snapshots of a quench, with weights (−0.7)^j."""
    states = physics.quench(d, np.arange(1.5, 3.3, 0.25), rank)
    return krptt.linear_combination(map(krptt.TensorTrain, states), (-0.7) ** np.arange(8))


def step(d=40, rank=96, time=4):
    """A Trotter step on a state after a quench."""
    state = physics.quench(d, [time], rank)[0]
    return krptt.TTOperator(physics.trotter_step(d)) @ krptt.TensorTrain(state)


def boundary(d=12, rank=48):
    """A row of a 2-D network with bonds of 16, times the boundary before it."""
    row, state = physics.boundary(d, 4, rank)
    return krptt.TTOperator(row) @ krptt.TensorTrain(state)


def field_product(bits=10, rank=64):
    """The product of two smooth, quantized fields."""
    first, second = (krptt.TensorTrain(physics.field(bits, rank, seed)) for seed in (0, 1))
    return first * second


def rough_product(bits=11, rank=256):
    """The same for fields with structure on a scale of 20 wavelengths."""
    first, second = (physics.field(bits, rank, seed, scale=20, rtol=1e-5) for seed in (0, 1))
    return krptt.TensorTrain(first) * krptt.TensorTrain(second)


def influence(steps=32, layers=12):
    """The next layer of an open quantum system's influence functional, times those before it."""
    layer, before = physics.influence(steps, steps // 2, min(layers, steps // 2))
    return krptt.TTOperator(layer) @ krptt.TensorTrain(before)


def fine_chain(d=24, rank=64):
    return chain(d, rank, time=3)


def fine_step(d=24, rank=64):
    return step(d, rank, time=3)


def fine_sum(d=24, rank=40):
    return state_sum(d, rank)


def mixture(d=8, count=4000, n=64):
    """A density estimate: so many Gaussians along a curved sheet, each a train of rank 1."""
    (u, v), points = np.random.default_rng(0).standard_normal((2, count)), np.linspace(-3, 3, n)
    centers = [np.sin(u * (k + 1) / 4) + 0.3 * v * k / d for k in range(d)]
    factors = [np.exp(-((points - center[:, None]) ** 2) / 0.8) for center in centers]
    trains = [krptt.TensorTrain([f[t].reshape(1, n, 1) for f in factors]) for t in range(count)]
    return krptt.linear_combination(trains, np.ones(count))


def clock_circuit(n, d, cap, sweeps):
    """A clock model's state after so many double sweeps at a cap, and the gates of two more."""
    z, x, eye = np.diag(np.exp(2j * np.pi * np.arange(n) / n)), np.roll(np.eye(n), 1, 0), np.eye(n)
    bond = np.kron(z, z.conj()) + np.kron(x, eye) + np.kron(eye, x)
    gate = scipy.linalg.expm(0.05j * (bond + bond.conj().T))
    gates = [(gate, (k, k + 1)) for k in [*range(d - 1), *range(d - 2, -1, -1)]]
    start = krptt.TensorTrain.from_vectors([eye[0]] * d)
    return krptt.apply_gates(start, gates * sweeps, max_rank=cap), 2 * gates


def noise_floor(d, n, rank, noise_rank):
    return gallery.perturbed_low_rank(d, n, rank, noise_rank=noise_rank, rng=0)


def trotter_gates(d, dt=0.25):
    """Those of `physics.trotter_step`."""
    bond = sum(np.kron(spin, spin) for spin in (physics.SX, physics.SY, physics.SZ))
    gate = scipy.linalg.expm(-1j * dt * bond)
    return [(gate, (k, k + 1)) for first in (0, 1) for k in range(first, d - 1, 2)]


def neel_quench(d, time, rank):
    """The Néel state after so long under the Heisenberg chain, with its down spins as charges."""
    x = krptt.TensorTrain.from_vectors(np.eye(2)[np.arange(d) % 2]).with_charges([[0, 1]] * d)
    return krptt.apply_gates(x, trotter_gates(d) * round(4 * time), max_rank=rank)


def charged_step(d=40, rank=128, time=5):
    return krptt.TTOperator(physics.trotter_step(d)) @ neel_quench(d, time, rank)


def charged_chain(d=40, rank=128):
    return krptt.TTOperator(physics.heisenberg(d)) @ neel_quench(d, 5, rank)


def small_step():
    """An explicit step x + 0.1 Δx at rank 4 on 2³⁰ points."""
    x = gallery.perturbed_low_rank(30, 2, 2, rng=0)
    return x + 0.1 * (krptt.TTOperator(physics.qtt_laplacian(30)) @ x)


# What users round: how to build it, and the arguments of `round`.
ROUNDING = {
    "step": (step, {"max_rank": 96}),
    "step-both": (step, {"max_rank": 96, "rtol": 1e-8}),
    "step-loose": (step, {"max_rank": 96, "rtol": 1e-3}),  # the cap does not bind
    "step-small": (partial(step, 40, 32), {"max_rank": 32, "rtol": 1e-4}),
    "boundary": (boundary, {"max_rank": 48}),
    # These two tolerances are 1.05 times the error at the cap.
    "step-near": (step, {"max_rank": 96, "rtol": 6.9e-5}),
    "boundary-near": (boundary, {"max_rank": 48, "rtol": 4.4e-6}),
    "boundary-both": (boundary, {"max_rank": 48, "rtol": 1e-10}),
    "chain-capped": (chain, {"max_rank": 179}),
    "rough-tight": (rough_product, {"rtol": 1e-5}),
    "rough-loose": (rough_product, {"rtol": 1e-3}),
    "chain-tight": (chain, {"rtol": 1e-5}),
    "chain-loose": (chain, {"rtol": 1e-3}),
    "long-range": (long_range, {"rtol": 1e-3}),
    "state-sum": (state_sum, {"rtol": 1e-4}),
    "field-product": (field_product, {"rtol": 1e-5}),
    "influence": (influence, {"rtol": 1e-6}),
    "fine-chain": (fine_chain, {"rtol": 1e-6}),
    "fine-step": (fine_step, {"rtol": 1e-7}),
    "fine-sum": (fine_sum, {"rtol": 1e-7}),
    "many-terms": (mixture, {"rtol": 1e-3}),
    "floor-long": (partial(noise_floor, 12, 30, 25, 175), {"rtol": 1e-4}),
    "floor-wide": (partial(noise_floor, 6, 200, 20, 130), {"rtol": 1e-4}),
    "W1": (lambda: w1()[0], {"rtol": 1e-4}),
    "W2": (lambda: w2()[0], {"rtol": 1e-4}),
    "rank-8": (lambda: gallery.perturbed_low_rank(30, 2, 4, rng=0), {"rtol": 1e-4}),
    "rank-16": (lambda: gallery.perturbed_low_rank(30, 2, 8, rng=0), {"rtol": 1e-4}),
    "charged-64": (partial(charged_step, rank=64, time=4), {"max_rank": 64}),
    "charged-128": (charged_step, {"max_rank": 128}),
    "charged-256": (partial(charged_step, rank=256, time=6), {"max_rank": 256}),
    "charged-tight": (charged_chain, {"rtol": 1e-5}),
    "small-step": (small_step, {"rtol": 1e-4}),
}


def mpo_and_state(d=100, rank=50, seed=4):
    """A complex operator and state on qubits. Entries with a mean make the product compress."""
    rng = np.random.default_rng(seed)
    ranks = [1, *[rank] * (d - 1), 1]

    def chain(*modes):
        shapes = [(ranks[k], *modes, ranks[k + 1]) for k in range(d)]
        cores = [rng.uniform(-0.5, 1, (*shape, 2)) @ [1, 1j] for shape in shapes]
        return [core * 2 / np.linalg.norm(core) for core in cores]

    return krptt.TTOperator(chain(2, 2)), krptt.TensorTrain(chain(2))


def data_folder():
    """The folder with the files of other projects, or None."""
    return Path(folder) if (folder := os.environ.get("KRPTT_DATA")) else None


def four_cookies(n):
    """The authors' matrices if KRPTT_DATA has them, otherwise the gallery's."""
    if data_folder() is None:
        return gallery.cookies(4, n)
    # A private name, which the old releases that asv runs this module on do not have.
    from krptt.gallery._cookies import from_matrices

    folder = data_folder() / "cookies4"
    load = np.loadtxt(folder / "b.txt")
    matrices = []
    for k in range(5):
        rows, columns, values = np.loadtxt(folder / f"A{k}.txt", unpack=True)
        places = (rows.astype(int), columns.astype(int))
        matrices.append(scipy.sparse.csr_array((values, places), shape=(len(load),) * 2))
        matrices[-1].eliminate_zeros()
    return from_matrices(matrices, load, np.linspace(1, 10, n))


def seven_cookies(n):
    return gallery.cookies(7, n, interval=(1, 5))


def quantized_poisson(bits=8):
    """−Δu = 1 on 2^bits × 2^bits points, with the bits of one axis before those of the other."""
    line, eye = krptt.TTOperator(physics.qtt_laplacian(bits)), krptt.TTOperator.eye([2] * bits)
    laplacian = (2**bits + 1) ** 2 * (krptt.kron(line, eye) + krptt.kron(eye, line))
    return krptt.round(laplacian), krptt.TensorTrain.ones([2] * 2 * bits)


def convection_diffusion(d=10, n=50):
    """Upwind differences with a wind of √10 along every axis, and b = 1."""
    up, eye, h = np.eye(n, k=1), np.eye(n), 1 / (n + 1)
    line = (2 * eye - up - up.T) / h**2 + np.sqrt(10) * (eye - up) / h
    terms = [[line if j == k else None for j in range(d)] for k in range(d)]
    return krptt.round(krptt.KroneckerOperator(terms)), krptt.TensorTrain.ones([n] * d)


def toolbox_system(file):
    """A and b from one of TT-Toolbox's files in KRPTT_DATA."""
    return tuple(krptt.load(data_folder() / "tt-toolbox" / file, name) for name in ("A", "rhs"))


# How to build A and b, the tolerance, and the rank of torchTT's or of the stored solution.
SYSTEMS = {
    "quantized Poisson": (quantized_poisson, 1e-6, 29),
    "convection-diffusion": (convection_diffusion, 1e-8, 15),
    "TT-Toolbox ex2": (lambda: toolbox_system("tt-solve_ex2_6-10.mat"), 1e-5, 34),
    "TT-Toolbox ex3": (lambda: toolbox_system("tt-solve_ex3.mat"), 1e-5, 96),
}
