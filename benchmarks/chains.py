"""Ground states, time steps and gates of spin chains, beside the peers that are installed.

block2 brings its own MKL, so it runs in another Python: name that in KRPTT_BLOCK2.
"""

import argparse
import importlib.util
import os
import subprocess
from functools import partial

import numpy as np
import scipy.linalg
from threadpoolctl import threadpool_limits

import krptt

from .dynamics import X, Y, Z, exchange
from .memory import traced
from .report import print_table
from .timing import race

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
    return solver.energy, solver.state.max_bond()


def tenpy_chain(d, anisotropy):
    """With its conserved charge, which makes it faster, and the Néel state."""
    from tenpy import MPS, XXZChain

    model = XXZChain({"L": d, "Jxx": 1.0, "Jz": anisotropy, "hz": 0.0, "bc_MPS": "finite"})
    return model, MPS.from_lat_product_state(model.lat, [["up"], ["down"]])


def by_tenpy():
    from tenpy import TwoSiteDMRGEngine

    model, psi = tenpy_chain(100, 1.0)
    options = {"chi_list": {0: 16, 1: 32, 2: 64, 3: 128}, "trunc_params": {"svd_min": 1e-7}}
    engine = TwoSiteDMRGEngine(psi, model, options | {"mixer": False, "combine": True})
    engine.pre_run_initialize()
    for _ in range(12):
        if (energy := engine.run_iteration()[0]) / ENERGY > 1 - 1e-9:
            break
    return energy, max(psi.chi)


def by_block2(sweeps):
    """Its own time, without the start of its process, and its energy."""
    command = [os.environ["KRPTT_BLOCK2"], "-c", BLOCK2.replace("SWEEPS", str(sweeps))]
    return tuple(map(float, subprocess.check_output(command).split()[-2:]))


def ground_state(repeats):
    """For each library: the seconds, the error of the energy, and the rank."""
    H, own_times = heisenberg(100), []

    def ours():
        (energy,), (psi,), _ = krptt.eigsh(H, rtol=8e-6, rng=0)
        return energy, max(psi.ranks)

    calls = {"krptt": ours}
    if os.environ.get("KRPTT_BLOCK2"):
        sweeps = next(n for n in range(7, 20) if by_block2(n)[1] / ENERGY > 1 - 1e-9)
        calls["block2"] = lambda: own_times.append(found := by_block2(sweeps)) or (found[1], 128)
    if importlib.util.find_spec("quimb"):
        import quimb.tensor as qtn

        qtn.DMRG2(qtn.MPO_ham_heis(8)).solve()  # compiles
        calls["quimb"] = by_quimb
    if importlib.util.find_spec("tenpy"):
        calls["TeNPy"] = by_tenpy
    return {
        name: (
            np.median(own_times, axis=0)[0] if name == "block2" else s,
            1 - energy / ENERGY,
            rank,
        )
        for name, (s, (energy, rank)) in race(calls, repeats).items()
    }


def by_tebd():
    from tenpy import TEBDEngine

    model, psi = tenpy_chain(40, 0.0)
    options = {"dt": 0.4, "order": 4, "N_steps": 10, "trunc_params": {"svd_min": 5e-5}}
    TEBDEngine(psi, model, options).run()
    return krptt.interop.from_tenpy(psi)


def quench(repeats):
    """As `ground_state`, with the largest error of the magnetisation."""
    H = heisenberg(40, 0.0)
    calls = {"krptt": lambda: krptt.expm_multiply(H, neel(40), -4j, rtol=1.5e-2, rng=0)[0]}
    if importlib.util.find_spec("tenpy"):
        calls["TeNPy, TEBD"] = by_tebd
    return {
        name: (seconds, magnetisation_error(psi, 4), max(psi.ranks))
        for name, (seconds, psi) in race(calls, repeats).items()
    }


def scaling(_):
    rows = []
    for d in 100, 300, 1000:
        lowest = partial(krptt.eigsh, ising(d), rtol=1e-4 / d**0.5, rng=0)
        H, rtol = heisenberg(d, 0.0), 1e-4 * d**0.5
        calls = {"eigsh": lowest}
        calls["expm_multiply"] = partial(krptt.expm_multiply, H, neel(d), -1j, rtol=rtol, rng=0)
        times = race(calls, 1)
        value, psi = times["eigsh"].result[0][0], times["expm_multiply"].result[0]
        errors = abs(value / ising_energy(d) - 1), magnetisation_error(psi, 1)
        for (name, call), error in zip(calls.items(), errors, strict=True):
            per_site = 1e3 * times[name].seconds / d, traced(call)[1] / 1e3 / d
            rows.append([f"`{name}`", d, *(f"{x:.1f}" for x in per_site), f"{error:.0e}"])
    header = ["solver", "sites", "ms per site", "peak kB per site", "error"]
    print_table(header, sorted(rows), "long-chains")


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
    print_table(["gates on 40 sites: rank", "library", "s", "error"], rows, "gates")


def main():
    parts = {part.__name__: part for part in (scaling, gates)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    threadpool_limits(1)
    for name in arguments.parts:
        parts[name](arguments.repeats)


if __name__ == "__main__":
    main()
