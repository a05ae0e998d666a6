"""A slice of the reliability study, and real solver output."""

import numpy as np
import pytest
import scipy.io

import krptt
from benchmarks import reference as ref
from benchmarks.inputs.families import FAMILIES
from benchmarks.studies import probe, reliability

# From the files' description: the norm of x and the relative residual.
FILES = {
    "tt-solve_ex2_6-10.mat": (1.0437633357e01, 2.095e-06),
    "tt-solve_ex3.mat": (1.6195838477e07, 8.493e-06),
}


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.slow
def test_study_slice(family):
    runs = [run for index in range(2) for run in reliability.run_case(family, index, 1, seeds=2)]
    assert not reliability.failures([run for run in runs if run.method != "published"])


@pytest.mark.parametrize("family", probe.FAMILIES)
@pytest.mark.slow
def test_slice_of_the_runs_that_the_probe_decides(family):
    excess = [value for index in range(3) for value in probe.run_case(family, index, 1, seeds=8)]
    assert len(excess) >= 8
    assert max(excess) <= 1


@pytest.mark.slow
def test_the_study_catches_the_published_rule():
    runs = [run for index in range(6) for run in reliability.run_case("w like", index, 1, seeds=1)]
    found = reliability.failures([run for run in runs if run.method == "published"])
    assert "an error above twice the tolerance" in found


@pytest.mark.parametrize("file", FILES)
def test_norm_and_residual_of_real_solutions(data, file):
    A, x, rhs = (krptt.load(data / "tt-toolbox" / file, name) for name in ("A", "x", "rhs"))
    assert krptt.norm(x) == pytest.approx(FILES[file][0], rel=1e-10)
    assert krptt.norm(A @ x - rhs) / krptt.norm(rhs) == pytest.approx(FILES[file][1], rel=3e-4)
    stored = scipy.io.loadmat(data / "tt-toolbox" / file)["x"][0, 0]
    assert x.ranks == tuple(stored["r"].ravel())


@pytest.mark.parametrize("rtol", [1e-2, 1e-4, 1e-8])
@pytest.mark.parametrize("file", FILES)
@pytest.mark.slow
def test_real_solutions_round_within_tolerance(data, file, rtol):
    x = krptt.load(data / "tt-toolbox" / file, "x")
    log_norm, classical = ref.log_norm(x.cores), ref.size(ref.round_classical(x.cores, rtol))
    for seed in range(100):
        y = krptt.round(x, rtol=rtol, method="krp", rng=seed)
        assert ref.relative_error(x.cores, y.cores, log_norm) <= rtol
        assert ref.size(y.cores) <= 1.1 * classical


@pytest.mark.parametrize("file", FILES)
@pytest.mark.slow
def test_real_products_round_within_tolerance(data, file):
    A, x = (krptt.load(data / "tt-toolbox" / file, name) for name in ("A", "x"))
    # By the triangle inequality, a close and much smaller stand-in is enough to judge by.
    formed = ref.apply(A.cores, x.cores)
    close = ref.round_classical(formed, 1e-5)
    slack = ref.relative_error(formed, close)
    for seed in range(100):
        y = krptt.round(A @ x, rtol=1e-4, method="krp", rng=seed)
        assert ref.relative_error(close, y.cores) * (1 + slack) + slack <= 1e-4
        assert np.max(y.ranks) == 1
