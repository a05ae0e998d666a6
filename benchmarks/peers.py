"""krptt beside other libraries, interleaved in one run. Needs the extras `peers` and `bench`."""

import argparse
import json
import time
import warnings
from pathlib import Path

import numpy as np
import torch
from threadpoolctl import ThreadpoolController

from .contenders import CASES
from .plots import STYLES, label_at, new_figure
from .timing import print_table, race

THREADS = (1, 2)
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


def seconds_of(group, keys, repeats):
    calls = {(label, setting): group[label][0] for label, setting in keys}
    timings = race(calls, repeats, before=lambda key: use_threads(*key[1]), least=0.1)
    return {key: timing.seconds for key, timing in timings.items()}


def leaders(seconds, count, factor):
    """The keys within `factor` of the fastest, of those with at most `count` threads."""
    allowed = {key: t for key, t in seconds.items() if key[1][0] <= count}
    best = min(allowed.values())
    return [key for key in sorted(allowed, key=allowed.get) if allowed[key] <= factor * best]


def milliseconds(seconds):
    return f"{1e3 * seconds:.{2 if seconds < 0.01 else 0}f}"


def compare(title, goal, group, error_of, repeats):
    """Prints every contender, and returns krptt beside the fastest. `goal` is rtol or a text."""
    use_threads(*ONE)
    results = {label: convert(call()) for label, (call, convert) in group.items()}  # warms up
    errors, (*peers, mine) = {label: error_of(y) for label, y in results.items()}, group
    allowed = LENIENCE * (errors[mine] if isinstance(goal, str) else goal)
    meets = [label for label in peers if errors[label] <= allowed] or [min(peers, key=errors.get)]
    every = seconds_of(group, [(label, ONE) for label in peers], 1)
    first = {key: seconds for key, seconds in every.items() if key[0] in meets}
    promising = [label for label, _ in leaders(first, 1, PROMISING)]
    first |= seconds_of(group, [(label, setting) for label in promising for setting in EITHER], 1)
    rivals = sorted({key for count in THREADS for key in leaders(first, count, CONTENDING)[:2]})
    final, rows = seconds_of(group, [(mine, ONE), (mine, BOTH), *rivals], repeats), []
    for label, error in errors.items():
        rows.append([label, f"{error:.1e}", max(results[label].ranks)])
        for count in THREADS:
            turns, once = (
                [t for (name, setting), t in times.items() if (name, setting[0]) == (label, count)]
                for times in (final, every | first)
            )
            guess = f"{milliseconds(min(once))}, one turn" if once else ""
            rows[-1].append(milliseconds(min(turns)) if turns else guess)
    name = f"{title}, {goal}" if isinstance(goal, str) else f"{title}, rtol {goal:.0e}"
    print_table([name, "error", "rank", *(f"ms on {count}" for count in THREADS)], rows)
    summary = {"name": name.replace("e-0", "e-"), "error": errors[mine], "threads": []}
    for setting in ONE, BOTH:
        best = leaders({key: final[key] for key in rivals}, setting[0], 1)[0]
        ours = final[mine, setting]
        summary["threads"].append([ours, best[0], errors[best[0]], final[best] / ours])
    return summary


def print_summary(summaries):
    rows = [[summary["name"], f"{summary['error']:.1e}"] for summary in summaries]
    for row, summary in zip(rows, summaries, strict=True):
        for ours, peer, error, ratio in summary["threads"]:
            row += [milliseconds(ours), f"{peer} ({error:.1e})", f"**{ratio:.1f}**"]
    columns = ["fastest peer (error)", "ratio"]
    print_table(
        ["workload", "error", "ms, 1 thread", *columns, "ms, 2 threads", *columns],
        [[cell.replace("e-0", "e-") for cell in row] for row in rows],
    )


def draw(summaries):
    figure, axis = new_figure(1, (9, 0.9 + 0.36 * len(summaries)))
    places, colour = np.arange(len(summaries)), STYLES["krptt auto"][0]
    for j, (label, fill) in enumerate({"1 thread": colour, "2 threads": "white"}.items()):
        _, peers, _, ratios = zip(*(summary["threads"][j] for summary in summaries), strict=True)
        look = {"color": fill, "edgecolor": colour, "label": label}
        bars = axis.barh(places + 0.4 * j - 0.2, np.subtract(ratios, 1), 0.34, left=1, **look)
        texts = [f"{r:.1f}× {p.replace('`', '')}" for r, p in zip(ratios, peers, strict=True)]
        for bar, ratio, text in zip(bars, ratios, texts, strict=True):
            axis.text(1.02 * max(ratio, 1), bar.get_center()[1], text, va="center", fontsize=7.5)
    ratios = [entry[3] for summary in summaries for entry in summary["threads"]]
    axis.axvline(1, color="black", linewidth=1)
    axis.set(xscale="log", xlim=(0.9 * min(*ratios, 1), 2 * max(ratios)))
    axis.set(xlabel="time of the fastest other library ÷ time of krptt (medians)")
    axis.set_yticks(places, [summary["name"] for summary in summaries], fontsize=9)
    axis.set_ylim(len(summaries) - 0.4, -0.6)
    axis.grid(False, axis="y")
    label_at(axis.xaxis, [0.5, 0.7, 1, 1.5, 2, 3, 5, 7, 10, 15, 20])
    axis.legend(loc="upper right")
    return figure


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES), help=", ".join(CASES))
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--plots", type=Path, default=Path("build/plots"), help="output folder")
    parser.add_argument("--redraw", action="store_true", help="from the last results in it")
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(CASES):
        parser.error(f"unknown cases: {', '.join(sorted(unknown))}")
    warnings.filterwarnings("ignore", module="torchtt")
    warnings.filterwarnings("ignore", ".*max_rank is too small")
    arguments.plots.mkdir(parents=True, exist_ok=True)
    summaries = []
    for name in arguments.cases:
        saved = arguments.plots / f"peers-{name}.json"
        if not arguments.redraw:
            title, build = CASES[name]
            groups, error_of = build()
            found = [compare(title, *pair, error_of, arguments.repeats) for pair in groups.items()]
            saved.write_text(json.dumps(found), encoding="utf-8")
        summaries += json.loads(saved.read_text(encoding="utf-8"))
    summaries.sort(key=lambda summary: "rtol" not in summary["name"])
    print_summary(summaries)
    draw(summaries).savefig(arguments.plots / "peers.png", dpi=100)


if __name__ == "__main__":
    main()
