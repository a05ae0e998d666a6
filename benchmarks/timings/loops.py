"""Whole loops of four published packages, with their own rounding and with ours, on one thread.

    pip install mpsqd==0.1.4 mdopt==2.0.0 seemps==3.0.0 tensornetwork==0.4.3 numdifftools
    pip install --no-deps oqupy==0.5.0  # it pins NumPy 1, and runs on NumPy 2

Give them a venv of their own: one of them installs a package that is called `examples`.
"""

import argparse
import ast
import contextlib
import importlib
import inspect
import io
import logging
import warnings

import numpy as np
from threadpoolctl import threadpool_limits

from ..tools.report import print_table
from ..tools.timing import race

# The module of `benchmarks.loops`, its function, and the arguments after the method.
LOOPS = {
    "oqupy-tight": ("tempo", "process_tensor", 3e-7, 1e-6),
    "oqupy-loose": ("tempo", "process_tensor", 3e-6, 1e-5),
    "mpsqd-spin": ("hierarchy", "runge_kutta", "spin", 50, 80),
    "mpsqd-sites": ("hierarchy", "runge_kutta", "sites", 20, 2),
    "mpsqd-tdvp": ("hierarchy", "tdvp", "sites", 10, 8),
    "seemps-series": ("simplify", "chebyshev", 1e-20),
    "seemps-chain": ("simplify", "spin_chain", 32),
    "mdopt-capped": ("decoder", "surface_code", 5, 64),
    "mdopt-wide": ("decoder", "surface_code", 3, 512),
}
NAMED = "svd", "gram", "krp"
# For each function of `LOOPS`: the package, and the functions in its module that are the glue.
GLUE = {
    "process_tensor": ("OQuPy", "initialize", "compute_step", "update_process_tensor"),
    "runge_kutta": ("mpsqd", "ours", "cut", "step"),
    "tdvp": ("mpsqd", "ours", "step_by_tdvp"),
    "chebyshev": ("SeeMPS", "rounded"),
    "spin_chain": ("SeeMPS", "rounded"),
    "surface_code": ("mdopt", "apply_constraints"),
}


def lines_of_glue(module, names):
    """Without blank lines and comments."""
    source = inspect.getsource(module)
    nodes = (node for node in ast.walk(ast.parse(source)) if isinstance(node, ast.FunctionDef))
    texts = [ast.get_source_segment(source, node) for node in nodes if node.name in names]
    assert len(texts) == len(names)
    return sum(line.strip()[:1] not in ("", "#") for text in texts for line in text.splitlines())


def measure(name, methods, repeats):
    module, function, *arguments = LOOPS[name]
    module, (package, *glue) = importlib.import_module(f"benchmarks.loops.{module}"), GLUE[function]
    sides = getattr(module, function)
    with contextlib.redirect_stdout(io.StringIO()), threadpool_limits(1):
        runs = dict(zip(("own", "auto"), sides("auto", *arguments), strict=True))
        runs |= {method: sides(method, *arguments)[1] for method in methods}
        found = race(runs, repeats, summary=min)
        own, ours = (found[side].result for side in ("own", "auto"))
        difference = np.abs(own() - ours() if callable(own) else own - ours).max()
    own, ours, *named = (timing.seconds for timing in found.values())
    row = [package, f"`{name}`", f"{own:.2f}", f"{ours:.2f}", f"**{own / ours:.1f}**"]
    row += [lines_of_glue(module, glue), f"{difference:.0e}"]
    return (
        row
        + [f"{seconds:.2f}" for seconds in named]
        + [f"{ours / min(named):.2f}" for _ in named[:1]]
    )


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("loops", nargs="*", default=list(LOOPS), help=", ".join(LOOPS))
    parser.add_argument("--methods", action="store_true", help="also force each named method")
    parser.add_argument("--repeats", type=int, default=2)
    given = parser.parse_args()
    if unknown := set(given.loops) - set(LOOPS):
        parser.error(f"unknown loops: {', '.join(sorted(unknown))}")
    warnings.simplefilter("ignore")
    logging.disable()
    methods = NAMED if given.methods else ()
    header = ["package", "loop", "its own time, s", "with krptt, s", "ratio", "lines of glue"]
    headline = len(header)
    header += ["largest difference"]
    header += [
        *(f'`"{method}"`, s' for method in methods),
        *['`"auto"` ÷ the best'] * given.methods,
    ]
    rows = [measure(name, methods, given.repeats) for name in given.loops]
    print_table(header, rows, "loops")
    print_table(header[:headline], [row[:headline] for row in rows], "loops.headline")


if __name__ == "__main__":
    main()
