"""The solvers beside those of other libraries.

Needs the `peers` extra. Two systems need KRPTT_DATA, and block2 KRPTT_BLOCK2.
"""

import argparse
import warnings
from functools import partial

import numpy as np
import torch
from threadpoolctl import threadpool_limits

import krptt
from krptt import interop

from ..inputs import workloads
from ..tools.report import print_table, print_text, span
from ..tools.timing import race
from . import chains


def residual(A, b, x):
    return krptt.norm(b - A @ x) / krptt.norm(b)


def torchtt_solver(A, b, rtol):
    """Its fastest settings that reach the true residual; if none does, the tightest tried."""
    from torchtt.solvers import amen_solve

    operands = interop.to_torchtt(A), interop.to_torchtt(b)

    def solve(eps, preconditioner):
        torch.manual_seed(0)
        x = amen_solve(*operands, eps=eps, nswp=40, preconditioner=preconditioner)
        return interop.from_torchtt(x)

    reached = []
    for preconditioner in None, "c":
        for eps in rtol * 10 ** -np.arange(-0.5, 2, 0.5):
            call = partial(solve, eps, preconditioner)
            seconds, x = race({"call": call}, 1)["call"]
            if residual(A, b, x) <= rtol:
                reached.append((seconds, call))
                break
    return min(reached, key=lambda pair: pair[0])[1] if reached else call


def linear_system(name, repeats):
    """For each library: the seconds, the true residual, and the rank."""
    build, rtol, _ = workloads.SYSTEMS[name]
    A, b = build()
    calls = {"krptt": lambda: krptt.amen(A, b, rtol=rtol, rng=0)[0]}
    if "TT-Toolbox" not in name:
        calls["torchTT"] = torchtt_solver(A, b, rtol)
    return {k: (s, residual(A, b, x), max(x.ranks)) for k, (s, x) in race(calls, repeats).items()}


# The solver, and how to time it.
PROBLEMS = {name: ("amen", partial(linear_system, name)) for name in workloads.SYSTEMS}
PROBLEMS["Heisenberg chain"] = "eigsh", chains.ground_state
PROBLEMS["XX chain"] = "expm_multiply", chains.quench


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=list(PROBLEMS), help=", ".join(PROBLEMS))
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    warnings.filterwarnings("ignore", module="torchtt")
    threadpool_limits(1)
    torch.set_num_threads(1)
    rows, ratios = [], {}
    for name in arguments.problems:
        if "TT-Toolbox" in name and workloads.data_folder() is None:
            continue
        solver, measure = PROBLEMS[name]
        found = measure(arguments.repeats)
        for library, (seconds, error, rank) in found.items():
            label, ratio = f"krptt `{solver}`", seconds / found["krptt"][0]
            if library != "krptt":
                label = library
            if not library.startswith("krptt"):
                ratios.setdefault((solver, library), []).append(ratio)
            rows.append([name, label, f"{seconds:.2f}", f"{ratio:.1f}", f"{error:.1e}", rank])
    print_table(["problem", "solver", "s", "÷ krptt", "error", "rank"], rows, "solvers")
    leads = {}
    for (solver, library), values in ratios.items():
        leads.setdefault(f"`{solver}`", []).append(f"{span(values)} ({library})")
    text = ";\n".join(f"{solver} {', '.join(texts)}" for solver, texts in leads.items())
    print_text(f"The time of other solvers ÷ ours: {text}.", "solvers.headline")


if __name__ == "__main__":
    main()
