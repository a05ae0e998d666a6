"""Launches the suites. Skipped without mpi4py and an mpiexec."""

import importlib.util
import os
import subprocess
import sys
from pathlib import Path

import pytest

from benchmarks.tools import launch

pytestmark = pytest.mark.skipif(
    not os.environ.get("KRPTT_REQUIRE_MPI")
    and not (importlib.util.find_spec("mpi4py") and launch.find_mpiexec()),
    reason="needs mpi4py and mpiexec: pip install mpi4py mpich",
)
HERE = Path(__file__).parent


@pytest.mark.parametrize("processes", [1, 2, 3, 4])
@pytest.mark.parametrize("suite", ["mpi_suite.py", "mpi_solver_suite.py"])
@pytest.mark.slow
def test_suite(suite, processes, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(HERE.parent), prepend=os.pathsep)  # for `support`
    output = launch.run(processes, [str(HERE / suite)], timeout=240)
    assert f"passed on {processes}" in output


def test_example():
    output = launch.run(2, [str(HERE.parents[1] / "examples" / "distributed.py")], timeout=60)
    assert "(1, 10, 10, 10, 10, 10, 1)" in output


@pytest.mark.slow
def test_the_cookies_example(tmp_path, monkeypatch):
    pytest.importorskip("skfem")
    monkeypatch.chdir(tmp_path)  # for its picture
    path = str(HERE.parents[1] / "examples" / "cookies.py")
    alone = subprocess.run([sys.executable, path], capture_output=True, text=True, check=True)
    assert alone.stdout.startswith("largest mean 0.0")
    assert launch.run(2, [path], timeout=120).count(alone.stdout) == 1
