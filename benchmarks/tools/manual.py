"""Rerun the measurements, and rewrite the manual's tables and plots in place. Use an idle machine.

A page marks the place of a figure with `<!-- figure NAME -->` and `<!-- end -->`, where NAME is a
measurement's name, alone or followed by a dot and more. Exits with status 1 if a measurement breaks
or a study misses its target. What a study found is written all the same.
"""

import argparse
import os
import platform
import re
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import krptt
from krptt._kernels import native

ROOT = Path(__file__).parents[2]
PAPER = "norm", "synthetic", "matern", "four-cookies", "seven-cookies"
# The arguments of `python -m`.
MEASUREMENTS = {
    "pictures": "benchmarks.tools.pictures",
    "loops": "benchmarks.timings.loops",
    "peers": "benchmarks.timings.peers",
    "in-quimb": "benchmarks.timings.in_quimb",
    "solvers": "benchmarks.timings.solvers",
    "long-chains": "benchmarks.timings.chains scaling",
    "runge-kutta": "benchmarks.timings.flows",
    "gates": "benchmarks.timings.chains gates",
    "charged-rounding": "benchmarks.timings.charges rounding",
    "charged-gates": "benchmarks.timings.charges gates",
    "hubbard": "benchmarks.timings.charges ground_state",
    "charged-memory": "benchmarks.timings.charges memory",
    "molecule-operators": "benchmarks.timings.molecules operators",
    "molecule-states": "benchmarks.timings.molecules ground_states",
    "cross-times": "benchmarks.timings.cross",
    "threads": "benchmarks.timings.threads",
    "kernels": "asv_bench.suite.kernels",
    "auto": "benchmarks.timings.auto",
    "floors": "benchmarks.timings.floors",
    "reports": "benchmarks.timings.reports",
    "sizes": "benchmarks.studies.sizes",
    "cap-times": "benchmarks.timings.cap_times",
    "scaling": "benchmarks.timings.scaling",
    "mpi": "benchmarks.timings.mpi",
    "reliability": "benchmarks.studies.reliability",
    "probe": "benchmarks.studies.probe",
    "capped": "benchmarks.studies.capped",
    "beside_cap": "benchmarks.studies.beside_cap",
    "products": "benchmarks.studies.entrywise products",
    "functions": "benchmarks.studies.entrywise functions",
    "cross": "benchmarks.studies.cross",
    "eigsh": "benchmarks.studies.dynamics eigsh",
    "ground-states": "benchmarks.studies.ground_states --charged 0",
    "charged-ground-states": "benchmarks.studies.ground_states --cases 0",
    "expm_multiply": "benchmarks.studies.dynamics expm_multiply",
    **{name: f"benchmarks.paper --full {name}" for name in PAPER},
}
# These would hold OpenBLAS to the kernels of an older processor, and so slow down some contenders.
PINNED = "OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"
PLACE = re.compile(r"^<!-- figure (\S+) -->\n.*?^<!-- end -->$", re.DOTALL | re.MULTILINE)


def pages(root):
    return [root / "README.md", *sorted(root.glob("docs/**/*.md"))]


def places(root):
    """The name of every figure in the manual."""
    return [name for page in pages(root) for name in PLACE.findall(page.read_text("utf-8"))]


def machine():
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text("utf-8") if info.exists() else "")
    name = model[1] if model else platform.processor() or platform.machine()
    return f"{name} ({native.simd_level()}, {os.cpu_count()} cores)"


def rewrite(root, name, found, caption):
    """Puts the figures from the folder `found` in place: all of a measurement's, or none."""
    texts = {file.stem: file.read_text("utf-8") for file in found.glob("*.md")}
    wanted = {place for place in places(root) if place.partition(".")[0] == name}
    if wanted != set(texts):
        raise LookupError(f"{name} gave {sorted(texts)}, but the manual has {sorted(wanted)}")

    def filled(match):
        if (text := texts.get(match[1])) is None:
            return match[0]
        # The README repeats headlines, whose method stands in the manual.
        parts = [text, caption] if "| --- |" in text and page.name != "README.md" else [text]
        return "\n\n".join([f"<!-- figure {match[1]} -->", *parts, "<!-- end -->"])

    for page in pages(root):
        if (new := PLACE.sub(filled, old := page.read_text("utf-8"))) != old:
            draft = page.with_suffix(".draft")
            draft.write_text(new, "utf-8", newline="\n")
            draft.replace(page)
    for plot in found.glob("*.png"):
        shutil.copy(plot, root / "docs" / "plots")


def measure(name):
    """Whether all went well."""
    command = MEASUREMENTS[name]
    with tempfile.TemporaryDirectory() as found:
        environment = {key: value for key, value in os.environ.items() if key not in PINNED}
        environment |= {"KRPTT_FIGURES": found, "OPENBLAS_NUM_THREADS": "1"}
        # The packages of the loops cannot share a venv with the other peers.
        python = (name == "loops" and os.environ.get("KRPTT_LOOPS")) or sys.executable
        run = subprocess.run([python, "-m", *command.split()], env=environment, cwd=ROOT)
        caption = f"*`python -m {command}`: krptt {krptt.__version__} on {machine()}.*"
        try:
            rewrite(ROOT, name, Path(found), caption)
        except LookupError as error:
            print(error, file=sys.stderr)
            return False
    return run.returncode == 0


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=[*MEASUREMENTS], help=", ".join(MEASUREMENTS))
    names, failed = parser.parse_args().names, []
    if unknown := set(names) - set(MEASUREMENTS):
        parser.error(f"unknown measurements: {', '.join(sorted(unknown))}")
    for name in names:
        print(f"== {name}", flush=True)
        start = time.perf_counter()
        if not measure(name):
            failed.append(name)
        print(f"== {name} took {time.perf_counter() - start:.0f} s", flush=True)
    return f"Failed: {', '.join(failed)}" if failed else None


if __name__ == "__main__":
    sys.exit(main())
