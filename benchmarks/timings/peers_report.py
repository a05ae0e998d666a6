"""The table, the headlines and the plot of `benchmarks.timings.peers`."""

import platform
from importlib.metadata import version

import numpy as np

from ..tools.plots import STYLES, label_at, new_figure
from ..tools.report import milliseconds, print_table, print_text, save_plot, span

LEVELS = {"avx512": "AVX-512", "avx2": "AVX2", "none": "BLAS alone"}
PACKAGES = "NumPy", "SciPy", "quimb", "SeeMPS", "teneva", "tntorch", "torchTT"
HEADLINES = {
    "`A @ x` at a rank cap": ("step", "step-small", "boundary", "chain-capped", "random-product"),
    "`A @ x` and sums, to a tolerance": ("chain-tight", "chain-loose", "long-range", "state-sum"),
    "`u * v`": ("field-product", "rough-tight", "rough-loose"),
    "stored trains": ("W1", "W2", "rank-16"),
    "dense arrays": ("dense",),
}
BARS = {
    "step": "Time step of a spin chain",
    "boundary": "Row of a 2-D network",
    "chain-loose": "Hamiltonian times state",
    "state-sum": "Sum of eight states",
    "rough-loose": "Entrywise product of two fields",
    "W2": "Large stored train",
    "rank-16": "Small stored train",
    "dense": "Dense array to train",
}


def library(summary):
    return summary["threads"][0][1].split()[0].rstrip(",")


def ratio(summary):
    return summary["threads"][0][3]


def print_details(by_level):
    (level, cases), *narrower = by_level.items()
    header = ["workload", "error", "ms", "fastest peer (error)", f"ratio, {LEVELS[level]}"]
    header += ["on 2 threads", *(f"held to {LEVELS[other]}" for other, _ in narrower)]
    rows = []
    for name, summaries in cases.items():
        for j, summary in enumerate(summaries):
            (seconds, peer, error, one), (*_, two) = summary["threads"]
            row = [summary["name"], f"{summary['error']:.1e}", milliseconds(seconds)]
            row += [f"{peer} ({error:.1e})", f"**{one:.1f}**", f"{two:.1f}"]
            rows.append(row + [f"{ratio(held[name][j]):.1f}" for _, held in narrower])
    print_table(header, rows, "peers")


def print_headlines(level, cases):
    rows = []
    for label, names in HEADLINES.items():
        if found := [summary for name in names for summary in cases.get(name, [])]:
            peers = ", ".join(dict.fromkeys(map(library, found)))
            rows.append([label, peers, span([*map(ratio, found)])])
    header = ["rounding", "fastest other library", f"its time ÷ ours, on {LEVELS[level]}"]
    print_table(header, rows, "peers.headline")


def draw(level, cases):
    shown = {label: cases[name][0] for name, label in BARS.items() if name in cases}
    ratios = np.array([*map(ratio, shown.values())])
    figure, axis = new_figure(1, (8, 0.9 + 0.33 * len(shown)))
    axis.barh(list(shown), ratios - 1, 0.6, left=1, color=STYLES["krptt auto"][0])
    for place, summary in enumerate(shown.values()):
        text = f"{ratio(summary):.1f}× {library(summary)}"
        axis.text(1.03 * max(ratio(summary), 1), place, text, va="center")
    axis.axvline(1, color="black", linewidth=1)
    axis.set(xscale="log", xlim=(0.9 * ratios.min(initial=1), 5 * ratios.max(initial=1)))
    axis.set(xlabel=f"times as fast as the fastest other library (1 thread, {LEVELS[level]})")
    axis.invert_yaxis()
    axis.grid(False, axis="y")
    label_at(axis.xaxis)
    return figure


def report(by_level):
    """Takes the summaries of each case, for each vector width from the widest on."""
    print_details(by_level)
    widest = next(iter(by_level.items()))
    print_headlines(*widest)
    save_plot(draw(*widest), "peers")
    versions = ", ".join(f"{name} {version(name)}" for name in PACKAGES)
    print_text(f"CPython {platform.python_version()}, {versions}.", "peers.versions")
