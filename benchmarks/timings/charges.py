"""Trains with conserved charges: beside the same trains without them, TeNPy and block2."""

import importlib.util
from functools import partial

import numpy as np

import krptt
from examples import hubbard
from krptt import interop

from ..inputs import physics, workloads
from ..tools.memory import traced
from ..tools.report import print_table, print_text
from ..tools.timing import race, run_parts
from . import block2_runs

HUBBARD_ENERGY = -13.406070974


def tenpy_model(d):
    from tenpy import XXZChain

    return XXZChain({"L": d, "Jxx": 1.0, "Jz": 1.0, "hz": 0.0, "bc_MPS": "finite"})


def zip_up(product, rank):
    """A function that takes `product` by TeNPy's zip-up with Sz, at that rank."""
    sites = tenpy_model(product.ndim).lat.mps_sites()
    start = interop.to_tenpy(product.operand.with_charges([[-1, 1]] * product.ndim), sites)
    A = interop.to_tenpy(product.operator, sites)
    limits = {"chi_max": rank, "svd_min": 1e-14, "trunc_cut": None}

    def step():
        psi = start.copy()
        A.apply(psi, {"compression_method": "zip_up", "m_temp": 2, "trunc_params": dict(limits)})
        return psi

    return step


def rounding(repeats):
    rows = []
    for name, (build, goal) in workloads.ROUNDING.items():
        if name.startswith("charged"):
            x = build()
            calls = {
                label: partial(krptt.round, y, rng=0, **goal)
                for label, y in (("krptt", x), ("no charges", x.with_charges(None)))
            }
            calls["TeNPy"] = zip_up(x, max(calls["krptt"]().ranks))
            times, cells = race(calls, repeats), []
            for label, (seconds, y) in times.items():
                y = interop.from_tenpy(y).with_charges(x.charges.modes) if label == "TeNPy" else y
                overlap = abs(krptt.vdot(y, x)) / krptt.norm(y) / krptt.norm(x)
                ratio = f"{seconds / times['krptt'].seconds:.1f}×"
                figure = f"{1e3 * seconds:.0f} ms" if label == "krptt" else ratio
                cells.append(f"{figure} ({np.sqrt(1 - overlap**2):.1e})")
            rows.append([f"`{name}`", *cells])
    header = ["workload", "`round` (error)", "without charges", "TeNPy's `zip_up` with Sz"]
    print_table(header, rows, "charged-rounding")


def tenpy_step(x, rank):
    """A function that takes the step of `workloads.trotter_gates` by TEBD, and gives the MPS."""
    from tenpy import TEBDEngine

    model = tenpy_model(x.ndim)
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
    def ours():
        energy, state = hubbard.ground_state(24, 4.0, rtol=5e-5)
        return energy, max(state.ranks)

    calls = {"krptt, N and Sz": ours} | block2_runs.runs(block2_runs.HUBBARD, HUBBARD_ENERGY + 5e-8)
    rows = []
    for name, timing in race(calls, repeats).items():
        (energy, rank), seconds = timing.result, block2_runs.seconds(calls[name], timing)
        rows.append([name, f"{seconds:.2f}", f"{energy - HUBBARD_ENERGY:.0e}", rank])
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


if __name__ == "__main__":
    run_parts(__doc__, rounding, gates, ground_state, memory)
