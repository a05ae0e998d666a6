"""Rerun the paper's experiments, on one thread."""

import argparse
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
from threadpoolctl import threadpool_limits

import krptt

from . import cookies, estimation, rounding

EXPERIMENTS = {
    "norm": estimation.run,
    "synthetic": rounding.synthetic,
    "matern": rounding.matern,
    "four-cookies": cookies.four,
    "seven-cookies": cookies.seven,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(EXPERIMENTS), help=", ".join(EXPERIMENTS))
    parser.add_argument("--full", action="store_true", help="the sizes in the manual")
    parser.add_argument("--plots", type=Path, default=Path("build/plots"), help="output folder")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(EXPERIMENTS):
        parser.error(f"unknown experiments: {', '.join(sorted(unknown))}")
    arguments.plots.mkdir(parents=True, exist_ok=True)
    warnings.filterwarnings("ignore", ".*published stopping rule", krptt.AccuracyWarning)
    plt.switch_backend("agg")
    plt.rcParams.update(
        {"axes.grid": True, "grid.alpha": 0.3, "figure.constrained_layout.use": True}
    )
    threadpool_limits(1)
    for name in arguments.names:
        EXPERIMENTS[name](arguments.full).savefig(arguments.plots / f"{name}.png", dpi=100)


if __name__ == "__main__":
    main()
