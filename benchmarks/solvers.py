"""`amen` on real systems, beside torchTT's. Needs the `peers` extra; two need KRPTT_DATA.

The name "chains" stands for the ground state and the quench of `benchmarks.chains`.
"""

import argparse
import warnings
from functools import partial

import numpy as np
import torch
from threadpoolctl import threadpool_limits

import krptt
from krptt import interop

from . import chains, workloads
from .timing import print_table, race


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


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("systems", nargs="*", default=[*workloads.SYSTEMS, "chains"])
    parser.add_argument("--repeats", type=int, default=5)
    arguments = parser.parse_args()
    warnings.filterwarnings("ignore", module="torchtt")
    threadpool_limits(1)
    torch.set_num_threads(1)
    rows = []
    for name in arguments.systems:
        if name == "chains":
            for part in chains.ground_state, chains.quench, chains.scaling:
                part(arguments.repeats)
            continue
        build, rtol, _ = workloads.SYSTEMS[name]
        if "TT-Toolbox" in name and workloads.data_folder() is None:
            continue
        A, b = build()
        calls = {"krptt": lambda A=A, b=b, rtol=rtol: krptt.amen(A, b, rtol=rtol, rng=0)[0]}
        if "TT-Toolbox" not in name:
            calls["torchTT"] = torchtt_solver(A, b, rtol)
        timings = race(calls, arguments.repeats)
        for label, (seconds, x) in timings.items():
            times = [f"{seconds:.2f}", f"{seconds / timings['krptt'].seconds:.1f}"]
            rows.append([name, f"{rtol:.0e}", label, *times, f"{residual(A, b, x):.1e}"])
            rows[-1].append(max(x.ranks))
    print_table(["system", "rtol", "solver", "s", "÷ krptt", "true residual", "rank"], rows)


if __name__ == "__main__":
    main()
