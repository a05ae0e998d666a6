"""Ground states, time steps and gates of spin chains, beside the peers that are installed."""

import importlib.util
from functools import partial

import numpy as np
import scipy.linalg

import krptt

from ..inputs.models import X, Y, Z
from ..inputs.spin_chains import heisenberg, ising, ising_energy, magnetisation_error, neel
from ..tools.memory import traced
from ..tools.report import print_table
from ..tools.timing import race, run_parts
from . import block2_runs

ENERGY = -44.127739893296  # of 100 sites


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


def ground_state(repeats):
    """For each library: the seconds, the error of the energy, and the rank."""
    H = heisenberg(100)

    def ours(x0):
        (energy,), (psi,), _ = krptt.eigsh(H, x0=x0, rtol=8e-6, rng=0)
        return energy, max(psi.ranks)

    calls = {"krptt": partial(ours, neel(100).with_charges([[0, 1]] * 100))}
    calls["krptt, no charges"] = partial(ours, None)
    calls |= block2_runs.runs(block2_runs.HEISENBERG, ENERGY * (1 - 1e-9))
    if importlib.util.find_spec("quimb"):
        import quimb.tensor as qtn

        qtn.DMRG2(qtn.MPO_ham_heis(8)).solve()  # compiles
        calls["quimb"] = by_quimb
    if importlib.util.find_spec("tenpy"):
        calls["TeNPy, Sz"] = by_tenpy
    return {
        name: (block2_runs.seconds(calls[name], t), 1 - t.result[0] / ENERGY, t.result[1])
        for name, t in race(calls, repeats).items()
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
        calls["TeNPy, TEBD with Sz"] = by_tebd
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


if __name__ == "__main__":
    run_parts(__doc__, scaling, gates)
