"""The synthetic tensor at fixed ranks, and the Matérn tensor at tolerances."""

import os
import time
from functools import partial
from pathlib import Path

import numpy as np
from tqdm import tqdm

import krptt
from krptt import KRP, OrthRand, PublishedKRP, RandOrth

from .. import reference as ref
from ..tools.memory import peak_bytes
from ..tools.plots import label_at, new_figure, style
from ..tools.report import print_table, print_text
from ..tools.timing import race

BASELINE = "NumPy classical"


def compare(x, goals, methods, repeats, error_of):
    """For each goal and method: speed-up over the baseline, error, size and time."""
    results = {}
    for value, goal in tqdm(goals.items(), leave=False, disable=None):
        calls = {
            BASELINE: lambda goal=goal: krptt.TensorTrain(ref.round_classical(x.cores, **goal))
        }
        calls |= {k: partial(krptt.round, x, method=m, rng=0, **goal) for k, m in methods.items()}
        timings = race(calls, repeats)
        results[value] = {
            label: (timings[BASELINE].seconds / seconds, error_of(y, value), y.nbytes, seconds)
            for label, (seconds, y) in timings.items()
        }
    return results


def report(results, name, title, ours, paper, scale):
    labels = list(next(iter(results.values())))
    rows = []
    for value, row in results.items():
        cells = [f"{row[k][0]:.1f}× ({row[k][1]:.1e})" for k in labels[1:]]
        baseline = f"{row[BASELINE][3]:.2f} s ({row[BASELINE][1]:.1e})"
        over_svd = f"{row[ours][0] / row['krptt svd'][0]:.1f}×"
        rows.append(
            [f"{value:g}", baseline, *cells, over_svd, f"{paper[value]}×" if value in paper else ""]
        )
    print_table([title, *labels, f"{ours.split()[1]} over svd", "paper"], rows, name)
    figure, (left, right) = new_figure(2, (11, 3.8))
    for label in labels:
        left.plot(list(results), [row[label][1] for row in results.values()], **style(label))
        right.plot(list(results), [row[label][0] for row in results.values()], **style(label))
    right.plot(list(paper), list(paper.values()), "k*", ms=10, label="the paper's KRP")
    left.set(xlabel=title, ylabel="relative error", xscale=scale, yscale="log")
    right.set(xlabel=title, xscale=scale, yscale="log")
    right.set_ylabel("speed-up over NumPy classical, median")
    label_at(right.yaxis)
    if title == "rtol":
        left.legend(handles=left.plot(list(results), list(results), "k--", label="error = rtol"))
    figure.legend(*right.get_legend_handles_labels(), loc="outside right center")
    return figure


def report_synthetic(results, name):
    return report(
        results, name, "rank", "krptt KRP(oversample=0)", {35: 4.8, 50: 3.3, 80: 1.7}, "linear"
    )


def report_matern(results, name):
    sizes = [row["krptt auto"][2] / row[BASELINE][2] for row in results.values()]
    text = (
        f'The results of "auto" have {min(sizes):.2f} to {max(sizes):.2f} times the classical size.'
    )
    print_text(text, f"{name}.size")
    paper = {1e-1: 9.7, 1e-3: 10.5, 1e-5: 6, 1e-7: 2.7}
    return report(results, name, "rtol", "krptt auto", paper, "log")


def synthetic(full):
    x = krptt.gallery.perturbed_low_rank(*((10, 100, 50) if full else (5, 20, 50)), rng=1)
    methods = {
        "krptt svd": "svd",
        "krptt orth-rand": OrthRand(oversample=0),
        "krptt rand-orth": RandOrth(oversample=0),
        "krptt PublishedKRP": PublishedKRP(),
        "krptt KRP(oversample=0)": KRP(oversample=0),
    }
    goals = {
        rank: {"max_rank": rank}
        for rank in ((35, 40, 45, 50, 55, 60, 70, 80) if full else (35, 50, 65, 80))
    }
    norm = krptt.norm(x)
    return compare(x, goals, methods, 3 if full else 1, lambda y, _: krptt.norm(x - y) / norm)


def cached_matern():
    """The full Matérn tensor, built once and kept in the user's cache folder."""
    root = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    path = root / "krptt" / "matern-100.npz"
    if path.exists():
        return krptt.load(path)
    start = time.perf_counter()
    x = krptt.gallery.matern()
    seconds = time.perf_counter() - start
    print(f"Built in {seconds:.0f} s; this process has peaked at {peak_bytes() / 1e9:.1f} GB")
    path.parent.mkdir(parents=True, exist_ok=True)
    krptt.save(path, x)
    return x


def matern(full):
    x = cached_matern() if full else krptt.gallery.matern(10, 1e-8)
    indices = np.random.default_rng(1).integers(x.shape, size=(100_000, x.ndim))
    kernel = krptt.gallery.matern_entries(indices, x.shape[0])
    misfit = np.linalg.norm(x.entries(indices) - kernel) / np.linalg.norm(kernel)
    text = (
        f"The train has ranks up to {max(x.ranks)} and takes {x.nbytes / 1e6:.0f} MB. Against "
        f"SciPy's Bessel function, its\nerror on {len(indices):,} random entries is {misfit:.1e}."
    )
    print_text(text, "matern.input")
    methods = {
        "krptt svd": "svd",
        "krptt orth-rand": OrthRand(compress=False),
        "krptt PublishedKRP": PublishedKRP(compress=True),
        "krptt auto": "auto",
    }
    goals = {rtol: {"rtol": rtol} for rtol in (1e-1, 1e-3, 1e-5, 1e-7)}
    # Errors are taken against a classical rounding 100 times closer, which is far cheaper.
    close = {1e-7: krptt.round(x, rtol=1e-9, method="svd")}
    close |= {rtol: krptt.round(close[1e-7], rtol=rtol / 100, method="svd") for rtol in goals}
    norm = krptt.norm(close[1e-1])
    turns = 3 if full else 1
    return compare(x, goals, methods, turns, lambda y, rtol: krptt.norm(close[rtol] - y) / norm)
