"""Ground states, time steps and gates of spin chains, beside the peers that are installed.

block2 brings its own MKL, so it runs in another Python: name that in KRPTT_BLOCK2.
"""

import argparse
import importlib.util
import os
import subprocess
import time
from functools import partial

import numpy as np
import scipy.linalg
from threadpoolctl import threadpool_limits

import krptt

from .dynamics import X, Y, Z, exchange
from .timing import print_table, race

ENERGY = -44.127739893296  # of 100 sites
BLOCK2 = """
import tempfile, time
from pyblock2.driver.core import DMRGDriver, SymmetryTypes
driver = DMRGDriver(scratch=tempfile.mkdtemp(), symm_type=SymmetryTypes.SGB, n_threads=1)
driver.initialize_system(n_sites=100, heis_twos=1, heis_twosz=0)
terms = driver.expr_builder()
for k in range(99):
    for name, weight in ("PM", 0.5), ("MP", 0.5), ("ZZ", 1.0):
        terms.add_term(name, [k, k + 1], weight)
H = driver.get_mpo(terms.finalize(adjust_order=False), iprint=0)
ranks, start = [16, 32, 64, 128], time.perf_counter()
psi = driver.get_random_mps(tag="K", bond_dim=ranks[0], nroots=1)
energy = driver.dmrg(H, psi, n_sweeps=SWEEPS, bond_dims=[16, 16, 32, 32, 64, 64, 128], noises=[0],
                     thrds=[1e-5] * 2 + [1e-7] * 2 + [1e-9], tol=0, iprint=0)
print(time.perf_counter() - start, energy)
"""


def heisenberg(d, anisotropy=1.0):
    terms = [term for k in range(d - 1) for term in exchange(k, k + 1, 1.0, anisotropy)]
    return krptt.round(krptt.KroneckerOperator(terms, shape=[2] * d))


def ising(d, field=1.5):
    terms = [{k: -X, k + 1: X} for k in range(d - 1)] + [{k: -field * Z} for k in range(d)]
    return krptt.KroneckerOperator(terms, shape=[2] * d)


def ising_energy(d, field=1.5):
    """By free fermions."""
    return -scipy.linalg.svdvals(field * np.eye(d) + np.eye(d, k=1)).sum()


def neel(d):
    return krptt.TensorTrain.from_vectors([np.eye(2)[k % 2] for k in range(d)])


def magnetisation_error(psi, t):
    """Of the XX chain from `neel`, against free fermions."""
    d, found, gram = psi.ndim, [], np.ones((1, 1))
    for core in psi.orthogonalize(-1).cores[::-1]:
        slices = np.einsum("aib,bc,dic->iad", core, gram, core.conj(), optimize=True)
        found.append((slices[0] - slices[1]).trace().real / 2)
        gram = slices.sum(0)
    hops = scipy.linalg.expm(-0.5j * t * (np.eye(d, k=1) + np.eye(d, k=-1)))
    return np.abs(found[::-1] - (np.abs(hops) ** 2 @ (1 - np.arange(d) % 2) - 0.5)).max()


def by_quimb():
    import quimb.tensor as qtn

    solver = qtn.DMRG2(qtn.MPO_ham_heis(100), bond_dims=[16, 32, 64, 128], cutoffs=1e-11)
    for _ in range(12):
        solver.solve(max_sweeps=1, tol=0)
        if solver.energy / ENERGY > 1 - 1e-9:
            break
    return solver.energy


def by_block2(sweeps):
    command = [os.environ["KRPTT_BLOCK2"], "-c", BLOCK2.replace("SWEEPS", str(sweeps))]
    return tuple(map(float, subprocess.check_output(command).split()[-2:]))


def ground_state(repeats):
    H, own_times = heisenberg(100), []
    calls = {"krptt": lambda: krptt.eigsh(H, rtol=7e-6, rng=0)[0][0]}
    if os.environ.get("KRPTT_BLOCK2"):
        sweeps = next(n for n in range(7, 20) if by_block2(n)[1] / ENERGY > 1 - 1e-9)
        calls["block2"] = lambda: own_times.append(found := by_block2(sweeps)) or found[1]
    if importlib.util.find_spec("quimb"):
        import quimb.tensor as qtn

        qtn.DMRG2(qtn.MPO_ham_heis(8)).solve()  # compiles
        calls["quimb"] = by_quimb
    times = race(calls, repeats)
    seconds = {name: timing.seconds for name, timing in times.items()}
    if own_times:  # without the start of its process
        seconds["block2"] = np.median(own_times, axis=0)[0]
    rows = [
        [name, f"{s:.1f}", f"{s / seconds['krptt']:.1f}", f"{1 - times[name].result / ENERGY:.1e}"]
        for name, s in seconds.items()
    ]
    print_table(["Heisenberg chain, 100 sites", "s", "÷ krptt", "relative error"], rows)


def quench(repeats):
    H, rows = heisenberg(40, 0.0), []
    calls = {
        rtol: lambda rtol=rtol: krptt.expm_multiply(H, neel(40), -4j, rtol=rtol, rng=0)
        for rtol in (2e-2, 1.5e-2, 1e-2)
    }
    for rtol, (seconds, (psi, info)) in race(calls, repeats).items():
        error = f"{magnetisation_error(psi, 4):.1e}"
        rows.append([f"{rtol:.0e}", f"{seconds:.1f}", info.steps, max(psi.ranks), error])
    print_table(
        ["XX chain, 40 sites, t = 4: rtol", "s", "steps", "rank", "magnetisation error"], rows
    )


def scaling(_):
    rows = []
    for d in 100, 300, 1000:
        start = time.perf_counter()
        value = krptt.eigsh(ising(d), rtol=1e-4 / d**0.5, rng=0)[0][0]
        H, middle = heisenberg(d, 0.0), time.perf_counter()
        psi, _ = krptt.expm_multiply(H, neel(d), -1j, rtol=1e-4 * d**0.5, rng=0)
        times = np.diff([start, middle, time.perf_counter()]) / d * 1e3
        errors = abs(value / ising_energy(d) - 1), magnetisation_error(psi, 1)
        rows.append(
            [d, *(x for t, e in zip(times, errors, strict=True) for x in (f"{t:.1f}", f"{e:.0e}"))]
        )
    print_table(["d", "eigsh, ms per site", "error", "expm_multiply, ms per site", "error"], rows)


def gates(repeats):
    """Four layers on a state that has reached the cap, beside quimb's loop."""
    gate, rows = scipy.linalg.expm(-1j / 16 * sum(np.kron(P, P) for P in (X, Y, Z))), []

    def layers(count):
        return [(gate, (k, k + 1)) for j in range(count) for k in range(j % 2, 39, 2)]

    def by_quimb(x, rank):
        psi, centre = krptt.interop.to_quimb(x), {}
        for matrix, where in layers(4):
            psi.gate_(matrix, where, contract="swap+split", max_bond=rank, cutoff=0, info=centre)
        return krptt.interop.from_quimb(psi)

    for rank, depth in (16, 26), (64, 44):
        x = krptt.apply_gates(neel(40), layers(depth), max_rank=rank)
        exact = krptt.apply_gates(x, layers(4), max_rank=2 * rank)
        calls = {"krptt": partial(krptt.apply_gates, x, layers(4), max_rank=rank)}
        calls["quimb"] = partial(by_quimb, x, rank)
        calls["quimb"]()  # compiles
        for name, (seconds, y) in race(calls, repeats).items():
            rows.append([rank, name, f"{seconds:.3f}", f"{krptt.norm(y - exact):.4f}"])
    print_table(["gates on 40 sites: rank", "library", "s", "error"], rows)


def main():
    parts = {part.__name__: part for part in (ground_state, quench, scaling, gates)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    threadpool_limits(1)
    for name in arguments.parts:
        parts[name](arguments.repeats)


if __name__ == "__main__":
    main()
