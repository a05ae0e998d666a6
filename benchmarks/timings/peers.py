"""krptt beside other libraries, interleaved in one run. Needs the extras `peers` and `bench`."""

import argparse
import json
import os
import subprocess
import sys
import time
import warnings
from pathlib import Path

import torch
from threadpoolctl import ThreadpoolController

from krptt._kernels import native

from ..tools.report import milliseconds, print_table
from ..tools.timing import LONG, race
from . import peers_report
from .contenders import CASES

RESULTS = Path("build/peers")
HELD_TO_AVX2 = {
    "KRPTT_SIMD": "avx2",
    "OPENBLAS_CORETYPE": "Haswell",
    "MKL_ENABLE_INSTRUCTIONS": "AVX2",
    "ATEN_CPU_CAPABILITY": "avx2",
}
# The threads, and whose BLAS gets them. NumPy and SciPy each bundle one, and a peer that calls
# both is slower if both have threads, which then spin against each other.
ONE, BOTH, EITHER = (1, ""), (2, ""), [(2, "numpy"), (2, "scipy")]
# A peer misses if its true error is above this many times rtol, or at a rank, times ours.
LENIENCE = 1.5
# Peers within this factor of the fastest get a turn on two threads; within the second, all turns.
PROMISING, CONTENDING = 2.0, 1.15


def use_threads(count, owner):
    controller = ThreadpoolController()
    controller.limit(limits=1)
    paths = [library["filepath"] for library in controller.info()]
    controller.select(filepath=[p for p in paths if owner in Path(p).parent.name]).limit(
        limits=count
    )
    torch.set_num_threads(count)
    time.sleep(0.12)  # the previous library's threads spin for a while after its last call


def seconds_of(group, keys, repeats, known):
    """What is `known` to take long is not run again."""
    long = {key: known[key] for key in keys if known.get(key, 0) > LONG}
    calls = {key: group[key[0]][0] for key in keys if key not in long}
    timings = race(calls, repeats, before=lambda key: use_threads(*key[1]), least=0.1)
    return long | {key: timing.seconds for key, timing in timings.items()}


def leaders(seconds, count, factor):
    """The keys within `factor` of the fastest, of those with at most `count` threads."""
    allowed = {key: t for key, t in seconds.items() if key[1][0] <= count}
    best = min(allowed.values())
    return [key for key in sorted(allowed, key=allowed.get) if allowed[key] <= factor * best]


def compare(title, goal, group, error_of, repeats, threads):
    """Prints every contender, and returns krptt beside the fastest. `goal` is rtol or a text."""
    use_threads(*ONE)
    cold = race({label: call for label, (call, _) in group.items()}, 1)
    results = {label: group[label][1](timing.result) for label, timing in cold.items()}
    errors, (*peers, mine) = {label: error_of(y) for label, y in results.items()}, group
    allowed = LENIENCE * (errors[mine] if isinstance(goal, str) else goal)
    meets = [label for label in peers if errors[label] <= allowed] or [min(peers, key=errors.get)]
    # quimb compiles on first use, so its first call never counts.
    known = {(label, ONE): cold[label].seconds for label in peers if "quimb" not in label}
    first = seconds_of(group, [(label, ONE) for label in meets], 1, known)
    if 2 in threads:
        keys = [
            (label, setting)
            for label, _ in leaders(first, 1, PROMISING)
            for setting in (EITHER[:1] if "torch" in label else EITHER)  # torch uses neither
        ]
        first |= seconds_of(group, keys, 1, {})
    rivals = sorted({key for count in threads for key in leaders(first, count, CONTENDING)[:2]})
    settings = [setting for setting in (ONE, BOTH) if setting[0] in threads]
    final = seconds_of(group, [*((mine, setting) for setting in settings), *rivals], repeats, first)
    rows = []
    for label, error in errors.items():
        rows.append([label, f"{error:.1e}", max(results[label].ranks)])
        for count in threads:
            turns, once = (
                [t for (name, setting), t in times.items() if (name, setting[0]) == (label, count)]
                for times in (final, {(label, ONE): cold[label].seconds} | first)
            )
            guess = f"{milliseconds(min(once))}, one turn" if once else ""
            rows[-1].append(milliseconds(min(turns)) if turns else guess)
    name = f"{title}, {goal}" if isinstance(goal, str) else f"{title}, rtol {goal:.0e}"
    print_table([name, "error", "rank", *(f"ms on {count}" for count in threads)], rows)
    summary = {"name": name, "error": errors[mine], "threads": []}
    for setting in settings:
        best = leaders({key: final[key] for key in rivals}, setting[0], 1)[0]
        ours = final[mine, setting]
        summary["threads"].append([ours, best[0], errors[best[0]], final[best] / ours])
    return summary


def measure(name, repeats, threads):
    title, build = CASES[name]
    groups, error_of = build()
    return [compare(title, *pair, error_of, repeats, threads) for pair in groups.items()]


def saved(name, level):
    return RESULTS / f"{name}-{level}.json"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES), help=", ".join(CASES))
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--redraw", action="store_true", help=f"from the results in {RESULTS}")
    parser.add_argument("--held", action="store_true", help=argparse.SUPPRESS)
    given = parser.parse_args()
    if unknown := set(given.cases) - set(CASES):
        parser.error(f"unknown cases: {', '.join(sorted(unknown))}")
    warnings.filterwarnings("ignore", module="torchtt")
    warnings.filterwarnings("ignore", ".*max_rank is too small")
    RESULTS.mkdir(parents=True, exist_ok=True)
    level = native.simd_level()
    levels = [level, "avx2"] if level == "avx512" else [level]
    if not given.redraw:
        for name in given.cases:
            found = measure(name, given.repeats, (1,) if given.held else (1, 2))
            saved(name, level).write_text(json.dumps(found), encoding="utf-8")
        if len(levels) > 1:
            command = [sys.executable, "-m", "benchmarks.timings.peers", "--held", *sys.argv[1:]]
            subprocess.run(command, env=os.environ | HELD_TO_AVX2, check=True)
    if not given.held:
        peers_report.report(
            {
                level: {name: json.loads(saved(name, level).read_bytes()) for name in given.cases}
                for level in levels
            }
        )


if __name__ == "__main__":
    main()
