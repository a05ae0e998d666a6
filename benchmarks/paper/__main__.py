"""Rerun the paper's experiments, on one thread. Tables and plots go to build/figures."""

import argparse
import pickle
import warnings

from threadpoolctl import threadpool_limits

import krptt

from ..tools.report import folder, save_plot
from . import cookies, estimation, rounding

# How each is measured, and how its results become a table and a plot.
EXPERIMENTS = {
    "norm": (estimation.measure, estimation.report),
    "synthetic": (rounding.synthetic, rounding.report_synthetic),
    "matern": (rounding.matern, rounding.report_matern),
    "four-cookies": (cookies.four, cookies.report),
    "seven-cookies": (cookies.seven, cookies.report),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(EXPERIMENTS), help=", ".join(EXPERIMENTS))
    parser.add_argument("--full", action="store_true", help="the sizes in the manual")
    parser.add_argument("--redraw", action="store_true", help="from the last results there")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(EXPERIMENTS):
        parser.error(f"unknown experiments: {', '.join(sorted(unknown))}")
    warnings.filterwarnings("ignore", ".*published stopping rule", krptt.AccuracyWarning)
    threadpool_limits(1)
    for name in arguments.names:
        (measure, report), saved = EXPERIMENTS[name], folder() / f"{name}.pickle"
        if not arguments.redraw:
            saved.write_bytes(pickle.dumps(measure(arguments.full)))
        save_plot(report(pickle.loads(saved.read_bytes()), name), name)


if __name__ == "__main__":
    main()
