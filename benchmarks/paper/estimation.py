"""Norm estimates from the paper's Khatri-Rao sketch and from krptt's probe."""

import numpy as np
from tqdm import trange

import krptt
from krptt._contraction.sketches.families import KhatriRao, ShiftedKhatriRao
from krptt._tensors.lowering.front import source_of

from ..tools.plots import STYLES, label_at, new_figure
from ..tools.report import print_table

WIDTHS = [4, 8, 16, 32, 64]
# Each sketch, and the method that stops by it.
SKETCHES = {
    "Khatri-Rao, as published": (KhatriRao, "krptt PublishedKRP"),
    "krptt's shifted probe": (ShiftedKhatriRao, "krptt auto"),
}


def estimates(x, family, runs, rng):
    """Estimate over norm, one row per run and one column per width."""
    source, norm, rows = source_of(x, "x", balanced=False), krptt.norm(x), []
    for _ in trange(runs, desc=f"d = {x.ndim}", leave=False, disable=None):
        source.forget_scales()
        values = source.partial_contractions(family(rng, x.shape, x.dtype, source.team, WIDTHS))[0][
            0
        ]
        groups = np.split(values * 2.0**source.exponent / norm, np.cumsum(WIDTHS)[:-1])
        rows.append(
            [np.linalg.norm(g) / (len(g) if family is KhatriRao else 1) ** 0.5 for g in groups]
        )
    return np.array(rows)


def measure(full):
    """The least, the median and the largest ratio at each width, by d and sketch."""
    n, rank, runs = (30, 20, 1000) if full else (8, 4, 30)
    rng, results = np.random.default_rng(0), {}
    for d in 3, 6, 10, 30:
        x = krptt.gallery.perturbed_low_rank(d, n, rank, rng=rng)
        results[d] = {
            label: np.quantile(estimates(x, family, runs, rng), [0, 0.5, 1], axis=0)
            for label, (family, _) in SKETCHES.items()
        }
    return results


def report(results, name):
    figure, axes = new_figure(len(results), (11, 3.4), sharey=True)
    rows = []
    for (d, sketches), axis in zip(results.items(), axes, strict=True):
        rows.append([d])
        for label, quantiles in sketches.items():
            colour, marker = STYLES[SKETCHES[label][1]]
            axis.plot(WIDTHS, quantiles[1], color=colour, marker=marker, label=label)
            axis.fill_between(WIDTHS, quantiles[0], quantiles[2], color=colour, alpha=0.2, lw=0)
            rows[-1].append(" / ".join(f"{q:.2f}" for q in quantiles[:, WIDTHS.index(32)]))
        axis.set(title=f"d = {d}", xlabel="columns", xscale="log", yscale="log")
        label_at(axis.xaxis, WIDTHS)
    label_at(axes[0].yaxis, [0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30])
    axes[0].set_ylabel("estimate ÷ norm: median and range")
    axes[0].legend(loc="lower left")
    print_table(["d", *(f"{label}: least / median / most" for label in SKETCHES)], rows, name)
    return figure
