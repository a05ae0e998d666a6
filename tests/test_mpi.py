"""Launches mpi_suite.py. Skipped without mpi4py and an mpiexec."""

import importlib.util
import os
from pathlib import Path

import pytest

from benchmarks import launch

pytestmark = pytest.mark.skipif(
    not os.environ.get("KRPTT_REQUIRE_MPI")
    and not (importlib.util.find_spec("mpi4py") and launch.find_mpiexec()),
    reason="needs mpi4py and mpiexec: pip install mpi4py mpich",
)
HERE = Path(__file__).parent


@pytest.mark.parametrize("processes", [1, 2, 3, 4])
@pytest.mark.slow
def test_suite(processes):
    output = launch.run(processes, [str(HERE / "mpi_suite.py")], timeout=240)
    assert f"passed on {processes}" in output


def test_example():
    output = launch.run(2, [str(HERE.parent / "examples" / "distributed.py")], timeout=60)
    assert "(1, 10, 10, 10, 10, 10, 1)" in output
