"""krptt beside other libraries, interleaved in one run. Needs the extras `peers` and `bench`."""

import argparse
import json
import time
import warnings
from pathlib import Path

import numpy as np
import torch
from threadpoolctl import threadpool_limits

from .contenders import CASES
from .plots import STYLES, label_at, new_figure
from .timing import print_table, race

THREADS = (1, 2)
# A peer misses if its true error is above this many times rtol.
LENIENCE = 1.5
# After one turn each, only peers within this factor of the fastest go on.
CONTENDING = 1.6


def use_threads(count):
    threadpool_limits(count)
    torch.set_num_threads(count)
    time.sleep(0.15)  # the previous library's threads spin for a while after its last call


def seconds_of(group, keys, repeats):
    calls = {(label, count): group[label][0] for label, count in keys}
    timings = race(calls, repeats, before=lambda key: use_threads(key[1]), least=0.1)
    return {key: timing.seconds for key, timing in timings.items()}


def milliseconds(seconds):
    return f"{1e3 * seconds:.{2 if seconds < 0.01 else 0}f}"


def compare(title, goal, group, error_of, repeats):
    """Prints every contender, and returns krptt beside the fastest. `goal` is rtol or a text."""
    use_threads(THREADS[-1])
    results = {label: convert(call()) for label, (call, convert) in group.items()}  # warms up
    errors, mine = {label: error_of(result) for label, result in results.items()}, [*group][-1]
    meets = [label for label in group if isinstance(goal, str) or errors[label] <= LENIENCE * goal]
    first = seconds_of(group, [(label, count) for label in meets for count in THREADS], 1)

    def rivals(seconds, count):
        """A peer may use fewer threads if that is faster."""
        return {key: t for key, t in seconds.items() if key[0] != mine and key[1] <= count}

    keys = {(mine, count) for count in THREADS}
    for times in (rivals(first, count) for count in THREADS):
        keys |= {key for key, t in times.items() if t <= CONTENDING * min(times.values())}
    final, rows = seconds_of(group, sorted(keys), repeats), []
    for label, error in errors.items():
        rows.append([label, f"{error:.1e}", max(results[label].ranks)])
        for key in ((label, count) for count in THREADS):
            once = f"({milliseconds(first[key])})" if key in first else "misses"
            rows[-1].append(milliseconds(final[key]) if key in final else once)
    name = f"{title}, {goal}" if isinstance(goal, str) else f"{title}, rtol {goal:.0e}"
    print_table([name, "error", "rank", *(f"ms on {count}" for count in THREADS)], rows)
    summary = {"name": name.replace("e-0", "e-"), "error": errors[mine], "threads": []}
    for count in THREADS:
        (peer, _), theirs = min(rivals(final, count).items(), key=lambda pair: pair[1])
        ours = final[mine, count]
        summary["threads"].append([ours, peer, errors[peer], theirs / ours])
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
    arguments.plots.mkdir(parents=True, exist_ok=True)
    summaries = []
    for name in arguments.cases:
        saved = arguments.plots / f"peers-{name}.json"
        if not arguments.redraw:
            title, build = CASES[name]
            groups, error_of = build()
            found = [compare(title, *pair, error_of, arguments.repeats) for pair in groups.items()]
            saved.write_text(json.dumps(found))
        summaries += json.loads(saved.read_text())
    summaries.sort(key=lambda summary: "rtol" not in summary["name"])
    print_summary(summaries)
    draw(summaries).savefig(arguments.plots / "peers.png", dpi=100)


if __name__ == "__main__":
    main()
