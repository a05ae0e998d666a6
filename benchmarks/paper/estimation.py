"""Norm estimates from the paper's Khatri-Rao sketch and from krptt's probe."""

import matplotlib.pyplot as plt
import numpy as np
from tqdm import trange

import krptt
from krptt._contraction.sketches import KhatriRao, ShiftedKhatriRao

from ..timing import print_table

WIDTHS = [8, 16, 32, 64]
SKETCHES = {"Khatri-Rao, as published": KhatriRao, "shifted (krptt)": ShiftedKhatriRao}


def estimates(x, family, runs, rng):
    """Estimate over norm, one row per run and one column per width."""
    source, norm, rows = x._source("x", balanced=False), krptt.norm(x), []
    for _ in trange(runs, desc=f"d = {x.ndim}", leave=False, disable=None):
        source.forget_scales()
        values = source.sketched(family(rng, x.shape, x.dtype, source.team, WIDTHS))[0][0]
        groups = np.split(values * 2.0**source.exponent / norm, np.cumsum(WIDTHS)[:-1])
        rows.append(
            [np.linalg.norm(g) / (len(g) if family is KhatriRao else 1) ** 0.5 for g in groups]
        )
    return np.array(rows)


def run(full):
    n, rank, runs = (30, 20, 1000) if full else (8, 4, 30)
    rng, rows = np.random.default_rng(0), []
    figure, axes = plt.subplots(1, 4, figsize=(11, 3.2), sharey=True)
    for d, axis in zip((3, 6, 10, 30), axes, strict=True):
        x = krptt.gallery.perturbed_low_rank(d, n, rank, rng=rng)
        rows.append([d])
        for label, family in SKETCHES.items():
            ratios = estimates(x, family, runs, rng)
            axis.plot(WIDTHS, ratios.mean(axis=0), "o-", label=label)
            axis.fill_between(WIDTHS, ratios.min(axis=0), ratios.max(axis=0), alpha=0.25)
            low, middle, high = np.quantile(ratios[:, WIDTHS.index(32)], [0, 0.5, 1])
            rows[-1].append(f"{low:.2f} / {middle:.2f} / {high:.2f}")
        axis.set(title=f"d = {d}", xlabel="columns", yscale="log", xticks=WIDTHS)
    axes[0].set_ylabel("estimate ÷ norm: mean and range")
    axes[0].legend(loc="lower left")
    print_table(["d", *(f"{label}: least / median / most" for label in SKETCHES)], rows)
    return figure
