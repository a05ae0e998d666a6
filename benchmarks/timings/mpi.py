"""Rounding and a solve on one and on two single-threaded processes; their traffic; a model."""

import argparse
import json
import math
import statistics
import time

import numpy as np

import krptt
from krptt._kernels.native import matmul
from krptt.mpi import DistributedTensorTrain

from ..tools import launch
from ..tools.memory import peak_bytes
from ..tools.report import print_table, print_text
from ..tools.timing import race
from . import mpi_model

D, N, RANK, TARGET = 8, 64, 320, 40
GOALS = {
    "rank 40, `KRP(oversample=0)`": {"max_rank": TARGET, "method": krptt.KRP(oversample=0)},
    "rtol 1e-4": {"rtol": 1e-4},
}


def w2(comm):
    """Built slice by slice, so that it is the same tensor on any number of processes."""
    mine, cores = np.array_split(np.arange(N), comm.size)[comm.rank], []
    for k in range(D):
        core = np.zeros((RANK, len(mine), RANK))
        for place, i in enumerate(mine):
            rng = np.random.default_rng([k, i])
            for block, rank in ((slice(TARGET), TARGET), (slice(TARGET, None), RANK - TARGET)):
                core[block, place, block] = rng.standard_normal((rank, rank)) / math.sqrt(N * rank)
        if k == 0:
            core = core[:1] + 1e-5 * core[-1:]
        cores.append(core.sum(axis=2, keepdims=True) if k == D - 1 else core)
    return DistributedTensorTrain.from_local(cores, comm)


def memory(world):
    before = peak_bytes()
    krptt.round(w2(world), rtol=1e-4, rng=0)
    used = max(world.allgather(peak_bytes() - before)) / 1e6
    if world.rank == 0:
        whose = "one process" if world.size == 1 else f"each of {world.size} processes"
        text = f"Building and rounding W2 raises the peak memory of {whose} by {used:.0f} MB."
        print_text(text, f"mpi.memory-{world.size}")


def wait(world):
    """A barrier that sleeps, so that an idle process takes nothing from the one being timed."""
    request = world.Ibarrier()
    while not request.Test():
        time.sleep(0.002)


def speed(world, alone):
    both, single = w2(world), w2(alone) if world.rank == 0 else None
    whole = single and krptt.TensorTrain(single.cores)
    rows = []
    for label, options in GOALS.items():
        pairs = []
        for seed in range(15):
            start = time.perf_counter()
            if whole:
                krptt.round(whole, rng=seed, **options)
            first = time.perf_counter() - start
            wait(world)
            both._team.calls.clear()
            both._team.bytes.clear()
            start = time.perf_counter()
            y = krptt.round(both, rng=seed, **options)
            pairs.append((first, time.perf_counter() - start))
        traffic = [both._team.calls.total(), f"{both._team.bytes.total() / 1e6:.2f}"]
        times = [f"{1e3 * statistics.median(column):.0f}" for column in zip(*pairs, strict=True)]
        ratio = statistics.median(one / two for one, two in pairs)
        error = krptt.norm(both - y) / krptt.norm(both)
        rows.append([label, f"{error:.0e}", *times, f"{ratio:.2f}", *traffic])
    if world.rank == 0:
        header = [
            "W2",
            "error",
            "ms, 1 process",
            "ms, 2 processes",
            "speed-up",
            "collectives",
            "MB",
        ]
        print_table(header, rows, "mpi")


def solve(world):
    """One process solves with a plain train, which is the faster. Prints its figures."""
    problem = krptt.gallery.cookies(4, 100, cells=130)
    b = problem.rhs if world.size == 1 else DistributedTensorTrain.scatter(problem.rhs, world)
    start = time.perf_counter()
    x, info = krptt.gmres(problem.operator, b, rtol=1e-6, M=problem.preconditioner, rng=0)
    found = {"seconds": time.perf_counter() - start, "peak": max(world.allgather(peak_bytes()))}
    found |= {"residual": info.residual, "steps": info.iterations, "rank": max(x.ranks)}
    for name in "calls", "bytes":
        found[name] = dict(getattr(b._team, name, {}))
    if world.rank == 0:
        print(json.dumps(found))


def solves(turns=3):
    runs = {1: [], 2: []}
    for _ in range(turns):
        for processes, found in runs.items():
            output = launch.run(processes, ["-m", __spec__.name, "--part", "solve"], timeout=600)
            found.append(json.loads(output.splitlines()[-1]))
    middle = {
        p: sorted(found, key=lambda run: run["seconds"])[turns // 2] for p, found in runs.items()
    }
    rows = [
        [
            processes,
            f"{run['seconds']:.1f}",
            f"{middle[1]['seconds'] / run['seconds']:.2f}",
            f"{run['peak'] / 1e9:.2f}",
            f"{run['residual']:.1e}",
            run["steps"],
            run["rank"],
            sum(run["calls"].values()),
            f"{run['bytes'].get('all-to-all', 0) / 1e9:.1f}",
        ]
        for processes, run in middle.items()
    ]
    header = ["processes", "s", "speed-up", "peak GB of each", "true residual", "steps", "rank"]
    print_table([*header, "collectives", "GB in all-to-all"], rows, "mpi.cookies")


def project():
    calls, volume = mpi_model.fixed_rank_traffic(D, RANK, TARGET)
    square = np.ones((1000, 1000))
    rate = 0.75 * 2e9 / race({"": lambda: matmul(square, square)}, 9)[""].seconds
    text = (
        f"For W2 at rank {TARGET} the model gives {calls} collectives and {volume / 1e6:.2f} MB. "
        f"At 75% of dgemm's rate,\n{rate / 1e9:.0f} GFLOP/s per process:"
    )
    print_text(text, "mpi.traffic")
    counts, rows = (1, 2, 10, 100, 1000), []
    for d, n, r, width in ((D, N, RANK, TARGET), (8, 10_000, 1000, 100)):
        times = [mpi_model.seconds(d, n, r, width, p, rate) for p in counts]
        rows.append([f"d = {d}, n = {n}, rank {r} to {width}", *(f"{t:.3g}" for t in times)])
    print_table(["model, seconds", *(f"P = {p}" for p in counts)], rows, "mpi.model")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--part", choices=["memory", "speed", "solve", "model"], help=argparse.SUPPRESS
    )
    part = parser.parse_args().part
    if part is None:
        for processes, name in ((1, "memory"), (2, "memory"), (2, "speed"), (1, "model")):
            print(launch.run(processes, ["-m", __spec__.name, "--part", name], timeout=600))
        solves()
        return
    from mpi4py import MPI

    parts = {
        "memory": lambda: memory(MPI.COMM_WORLD),
        "speed": lambda: speed(MPI.COMM_WORLD, MPI.COMM_SELF),
        "solve": lambda: solve(MPI.COMM_WORLD),
        "model": project,
    }
    parts[part]()


if __name__ == "__main__":
    main()
