"""Trains with conserved charges: beside the same trains without them, TeNPy and block2.

block2 brings its own MKL, so it runs in another Python: name that in KRPTT_BLOCK2.
"""

import argparse
import importlib.util
import os
import subprocess
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

import krptt
from examples import hubbard
from krptt import interop

from . import physics, workloads
from .memory import traced
from .report import print_table, print_text
from .timing import race

HUBBARD_ENERGY = -13.406070974
# Of the schedules that were tried, with and without noise, the fastest that comes within 5e-8.
BLOCK2 = """
import tempfile, time
from pyblock2.driver.core import DMRGDriver, SymmetryTypes
with tempfile.TemporaryDirectory() as scratch:
    driver = DMRGDriver(scratch=scratch, symm_type=SymmetryTypes.SZ, n_threads=1)
    driver.initialize_system(n_sites=24, n_elec=24, spin=0)
    terms = driver.expr_builder()
    for k in range(23):
        for name in "cd", "CD":
            terms.add_term(name, [k, k + 1, k + 1, k], -1)
    for k in range(24):
        terms.add_term("cdCD", [k] * 4, 4.0)
    H, start = driver.get_mpo(terms.finalize(), iprint=0), time.perf_counter()
    psi = driver.get_random_mps(tag="K", bond_dim=32, nroots=1, occs=[1] * 24)
    energy = driver.dmrg(H, psi, n_sweeps=10, bond_dims=[32] * 4 + [64] * 2 + [128, 200],
                         noises=[0], thrds=[1e-4] * 4 + [1e-5] * 2 + [1e-6, 1e-7, 1e-8], tol=0,
                         iprint=0)
    print(time.perf_counter() - start, energy)
"""


def rounding(repeats):
    rows = []
    for name, (build, goal) in workloads.ROUNDING.items():
        if name.startswith("charged"):
            x = build()
            inputs = {"blocks": x, "dense": x.with_charges(None)}
            times = race(
                {k: partial(krptt.round, y, rng=0, **goal) for k, y in inputs.items()}, repeats
            )
            square = krptt.norm(x) ** 2
            errors = [
                np.sqrt(abs(1 - (2 * krptt.vdot(y, x).real - krptt.norm(y) ** 2) / square))
                for _, y in times.values()
            ]
            cells = [
                f"{1e3 * s:.0f} ({e:.1e})" for (s, _), e in zip(times.values(), errors, strict=True)
            ]
            rows.append([f"`{name}`", *cells, f"{times['dense'][0] / times['blocks'][0]:.1f}"])
    print_table(
        ["workload", "ms with charges (error)", "ms without", "ratio"], rows, "charged-rounding"
    )


def tenpy_step(x, rank):
    """A function that takes the step of `workloads.trotter_gates` by TEBD, and gives the MPS."""
    from tenpy import TEBDEngine, XXZChain

    model = XXZChain({"L": x.ndim, "Jxx": 1.0, "Jz": 1.0, "hz": 0.0, "bc_MPS": "finite"})
    start = interop.to_tenpy(x.with_charges([[-1, 1]] * x.ndim), model.lat.mps_sites())
    options = {"trunc_params": {"chi_max": rank, "svd_min": 1e-14, "trunc_cut": None}}

    def step():
        engine = TEBDEngine(start.copy(), model, dict(options))
        engine.calc_U(1, 0.25)
        for odd in 1, 0:  # its bond k lies before site k
            engine.evolve_step(0, odd)
        return engine.psi

    return step


def gates(repeats):
    rows = []
    for rank, time in (64, 4), (256, 6), (512, 7):
        x, layers = workloads.neel_quench(40, time, rank), workloads.trotter_gates(40)
        exact = krptt.apply_gates(x, layers, max_rank=2 * rank)
        calls = {"krptt": partial(krptt.apply_gates, x, layers, max_rank=rank)}
        if importlib.util.find_spec("tenpy"):
            calls["TeNPy"] = tenpy_step(x, rank)
        times = race(calls, repeats)
        for name, (seconds, y) in times.items():
            y = y if name == "krptt" else interop.from_tenpy(y).with_charges(x.charges.modes)
            overlap = abs(krptt.vdot(y, exact)) / krptt.norm(y) / krptt.norm(exact)
            figures = f"{seconds:.3f}", f"{seconds / times['krptt'][0]:.1f}"
            rows.append([rank, name, *figures, f"{np.sqrt(1 - overlap**2):.2e}"])
    print_table(["a step with Sz: rank", "library", "s", "÷ krptt", "error"], rows, "charged-gates")


def ground_state(repeats):
    own_times = []

    def ours():
        energy, state = hubbard.ground_state(24, 4.0, rtol=5e-5)
        return energy, max(state.ranks)

    def by_block2():
        command = [os.environ["KRPTT_BLOCK2"], "-c", BLOCK2]
        seconds, energy = map(float, subprocess.check_output(command).split()[-2:])
        own_times.append(seconds)
        return energy, 200

    times = race(
        {"krptt": ours} | ({"block2": by_block2} if os.environ.get("KRPTT_BLOCK2") else {}), repeats
    )
    rows = [
        [
            name,
            f"{np.median(own_times) if name == 'block2' else s:.2f}",
            f"{energy - HUBBARD_ENERGY:.0e}",
            rank,
        ]
        for name, (s, (energy, rank)) in times.items()
    ]
    print_table(["Hubbard chain", "s", "error of the energy", "rank"], rows, "hubbard")


def memory(_):
    rank, layers = 2048, workloads.trotter_gates(40, 0.5)
    x = workloads.neel_quench(40, 4, 64)
    while max(x.ranks) < rank:
        x = krptt.apply_gates(x, layers, max_rank=rank)
    x, step = (
        krptt.apply_gates(x, layers, max_rank=rank),
        krptt.TTOperator(physics.trotter_step(40, 0.5)),
    )
    calls = {
        "`apply_gates`": partial(krptt.apply_gates, x, layers, max_rank=rank),
        "`round(A @ x)`": partial(krptt.round, step @ x, max_rank=rank, rng=0),
    }
    parts = []
    for name, call in calls.items():
        y, peak = traced(call)
        dense = 2 * x.dtype.itemsize * int(np.dot(y.ranks[:-1], y.ranks[1:]))
        parts.append(f"{peak / dense:.0%} by {name}")
    text = (
        f"At rank {rank} the dense cores of a step's result would take {dense / 1e9:.1f} GB, and "
        f"its blocks take {y.nbytes / dense:.0%} of that.\nWith the result, the step allocates "
        f"at most {' and '.join(parts)}."
    )
    print_text(text, "charged-memory")


def main():
    parts = {part.__name__: part for part in (rounding, gates, ground_state, memory)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    threadpool_limits(1)
    for name in arguments.parts:
        parts[name](arguments.repeats)


if __name__ == "__main__":
    main()
