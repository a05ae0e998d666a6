import logging

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from support import dense, gaussian, train
from test_gmres import kronecker_sum, residual, system

import krptt
from benchmarks.inputs import physics, workloads
from krptt import KroneckerOperator, TensorTrain, TTOperator
from krptt._solve.amen.solve_amen import Amen


def line(n):
    return 2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)


def check(A, matrix, b, rtol, **options):
    x, info = krptt.amen(A, b, rtol=rtol, **options)
    assert info.converged
    assert residual(matrix, x, b) <= rtol
    assert info.residual == pytest.approx(residual(matrix, x, b), abs=0.05 * rtol)
    assert len(info.residual_history) == len(info.rank_history) == info.iterations
    return x, info


@pytest.mark.parametrize(
    ("dtype", "rtol"),
    [("float64", 1e-11), ("complex128", 1e-8), ("float32", 1e-4), ("complex64", 1e-3)],
)
@pytest.mark.parametrize("form", [lambda A: A, krptt.round, lambda A: 0.5 * A + 0.5 * A.H.H])
def test_the_true_residual_meets_the_tolerance(rng, dtype, rtol, form):
    A, matrix, b = system(rng, dtype)
    assert check(form(A), matrix, b, rtol, rng=rng)[0].dtype == dtype


@pytest.mark.parametrize("shift", [0, -0.5, -2.3, 0.3j - 1])
@pytest.mark.parametrize("wind", [0, 0.8])
def test_quantized_systems_definite_or_not(rng, shift, wind):
    factor = line(32) + wind * (np.eye(32) - np.eye(32, k=-1))
    matrix = kronecker_sum([factor] * 2)[1] + shift * np.eye(1024)
    A = TTOperator.from_dense(matrix, [2] * 10, rtol=1e-14)
    check(A, matrix, train(rng, [2] * 10, 2), 1e-7, rng=rng)


def test_a_residual_of_low_rank_does_not_slow_the_sweeps(rng):
    # Its directions alone gain a factor of 2 per sweep here, and take 22.
    info = krptt.amen(*workloads.quantized_poisson(), rtol=1e-6, rng=rng)[1]
    assert info.converged
    assert info.iterations <= 16


def test_a_permutation_has_singular_local_systems(rng):
    matrix = np.roll(np.eye(256), 129, axis=0)
    b = TensorTrain.from_vectors([[1.0, 0.0]] * 8)
    check(TTOperator.from_dense(matrix, [2] * 8), matrix, b, 1e-8, rng=rng)


@pytest.mark.parametrize(
    "kind", [np.asarray, scipy.sparse.csr_array, scipy.sparse.linalg.aslinearoperator]
)
@pytest.mark.parametrize("size", [60, 700])
def test_large_modes_of_any_kind(rng, kind, size):
    first, second = line(size) + 0.1 * np.eye(size, k=1), line(6)
    A = KroneckerOperator([[kind(first), None, None], [None, second, None], [None, None, second]])
    b = train(rng, (size, 6, 6), 3)
    x, info = krptt.amen(A, b, rtol=1e-8, rng=rng)
    u = dense(x)
    image = np.tensordot(first, u, 1) + second @ u + u @ second.T
    assert info.converged
    assert np.linalg.norm(image - dense(b)) <= 1e-8 * np.linalg.norm(dense(b))


@pytest.mark.parametrize("shape", [(7,), (1, 5), (3, 1, 4)])
def test_few_or_trivial_modes(rng, shape):
    A, matrix = kronecker_sum([gaussian(rng, (n, n), float) / 8 + np.eye(n) for n in shape])
    check(A, matrix, train(rng, shape, 1), 1e-10, rng=rng)


@pytest.mark.parametrize(("of_A", "of_b"), [(1e-150, 1e140), (1e150, 1.0), (1.0, 1e-290)])
def test_no_scale_matters(rng, of_A, of_b):
    A, matrix, b = system(rng)
    x, info = krptt.amen(of_A * A, of_b * b, rtol=1e-9, rng=rng)
    assert info.converged
    assert residual(matrix, x * of_A / of_b, b) <= 1e-9


def test_a_long_train(rng):
    """(1 + Σ nₖ / d) x = 1 has the solution 1 / (1 + the share of ones in the index)."""
    d, number = 200, np.diag([0.0, 1.0]) / 200
    A = KroneckerOperator([[number if j == k else None for j in range(d)] for k in range(d)])
    x, info = krptt.amen(A + TTOperator.eye([2] * d), TensorTrain.ones([2] * d), rtol=1e-8, rng=rng)
    indices = rng.integers(2, size=(50, d))
    assert info.converged
    np.testing.assert_allclose(x.entries(indices), 1 / (1 + indices.mean(axis=1)), rtol=1e-6)


def test_guesses_and_zero(rng):
    A, matrix, b = system(rng)
    x, _ = check(A, matrix, b, 1e-10, rng=rng)
    assert check(A, matrix, b, 1e-8, x0=x)[1].iterations == 0
    check(A, matrix, b, 1e-8, x0=1e200 * x + b, rng=rng)
    x, info = krptt.amen(A, 0 * b)
    assert info.converged
    assert not dense(x).any()
    x, _ = krptt.amen(A, b, rtol=0, atol=1e-6, rng=rng)
    assert residual(matrix, x, b) * np.linalg.norm(dense(b)) <= 1e-6


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"maxiter": 1}, "maxiter=1"), ({"rtol": 1e-20}, "round-off"), ({"max_rank": 2}, "max_rank")],
)
def test_out_of_reach(rng, options, cause):
    A, matrix, b = system(rng)
    with pytest.warns(krptt.AccuracyWarning, match=cause):
        x, info = krptt.amen(A, b, rng=rng, **options)
    assert not info.converged
    assert info.residual == pytest.approx(residual(matrix, x, b), abs=1e-14)
    assert info.residual < (1e-12 if "rtol" in options else 1)
    assert max(x.ranks) <= options.get("max_rank", 6)


@pytest.mark.parametrize("scale", [0.0, 1.0])
def test_a_singular_system_gives_the_best_iterate(rng, scale):
    A, matrix = kronecker_sum([scale * np.diag([0.0, 1.0, 2.0])] * 4)
    b = TensorTrain.ones([3] * 4)
    with pytest.warns(krptt.AccuracyWarning, match="singular"):
        x, info = krptt.amen(A, b, rng=rng)
    assert info.residual == pytest.approx(residual(matrix, x, b))
    assert info.residual == pytest.approx(1 / 9 if scale else 1, rel=0.05)


def test_progress_is_reported_and_repeats(rng, caplog):
    (A, _, b), seen = system(rng), []
    with caplog.at_level(logging.INFO, "krptt.amen"):
        x, info = krptt.amen(A, b, callback=seen.append, rng=1)
    assert tuple(seen) == info.residual_history
    assert len(caplog.records) == info.iterations
    np.testing.assert_array_equal(dense(x), dense(krptt.amen(A, b, rng=1)[0]))


@pytest.mark.parametrize(
    ("change", "kind", "text"),
    [
        ({"A": np.eye(120)}, TypeError, "A must be"),
        ({"A": TTOperator.eye((6, 5))}, ValueError, "A and b"),
        ({"A": KroneckerOperator([[np.ones((2, 6)), None, None]])}, ValueError, "not square"),
        ({"A": TTOperator([np.full((1, n, n, 1), np.nan) for n in (6, 5, 4)])}, ValueError, "NaN"),
        ({"b": np.ones((6, 5, 4))}, TypeError, "b must"),
        ({"x0": TensorTrain.ones((2, 2))}, ValueError, "x0"),
        ({"rtol": -1}, ValueError, "rtol"),
        ({"max_rank": 0}, ValueError, "max_rank"),
        ({"maxiter": 1.5}, TypeError, "maxiter"),
        ({"callback": 3}, TypeError, "callback"),
    ],
)
def test_bad_arguments(rng, change, kind, text):
    A, _, b = system(rng)
    with pytest.raises(kind, match=text):
        krptt.amen(**{"A": A, "b": b} | change)


def test_quantized_poisson(rng):
    x, info = krptt.amen(*workloads.quantized_poisson(), rtol=1e-6, rng=rng)
    u, second = dense(x).reshape(256, 256), 257**2 * line(256)
    assert np.linalg.norm(second @ u + u @ second - 1) <= 1e-6 * 256
    assert info.converged
    assert max(x.ranks) <= 1.25 * 29


def test_gmres_says_that_it_needs_a_preconditioner(rng):
    A, b = TTOperator(physics.qtt_laplacian(12)), TensorTrain.ones([2] * 12)
    with pytest.warns(krptt.AccuracyWarning, match="no preconditioner"):
        krptt.gmres(A, b, maxiter=10, rng=rng)


@pytest.mark.slow
@pytest.mark.parametrize("name", list(workloads.SYSTEMS)[1:])
def test_real_systems(rng, name):
    build, rtol, rank = workloads.SYSTEMS[name]
    if "TT-Toolbox" in name and workloads.data_folder() is None:
        pytest.skip("KRPTT_DATA is not set")
    A, b = build()
    x, info = krptt.amen(A, b, rtol=rtol, rng=rng)
    assert info.converged
    assert krptt.norm(b - A @ x) <= rtol * krptt.norm(b)
    assert max(x.ranks) <= 1.25 * rank


@pytest.mark.parametrize("rtol", [1e-3, 1e-6])
def test_the_solution_cannot_be_rounded_much_further(rng, rtol):
    A, b = workloads.quantized_poisson(7)
    x, _ = krptt.amen(A, b, rtol=rtol, rng=rng)
    smaller = krptt.round(x, max_rank=int(np.ceil(max(x.ranks) / 1.1)) - 1, method="svd")
    assert krptt.norm(b - A @ x) <= rtol * krptt.norm(b) < krptt.norm(b - A @ smaller)


def test_a_residual_just_inside_the_tolerance_still_buys_lower_ranks(rng, monkeypatch):
    consider, targets = Amen.consider, []

    def barely(solver, attempt, residual, is_normal):
        if residual <= solver.problem.target:
            solver.problem.target = residual / 0.985
            targets.append(solver.problem.target)
        return consider(solver, attempt, residual, is_normal)

    monkeypatch.setattr(Amen, "consider", barely)
    A, b = workloads.quantized_poisson(6)
    for _ in range(5):
        x, _ = krptt.amen(A, b, rtol=1e-5, rng=rng)
        smaller = krptt.round(x, max_rank=int(np.ceil(max(x.ranks) / 1.1)) - 1, method="svd")
        allowed = targets[-1] * krptt.norm(b)
        assert krptt.norm(b - A @ x) <= allowed < krptt.norm(b - A @ smaller)


@pytest.mark.parametrize("modes", [1, 3])
@pytest.mark.parametrize("max_rank", [None, 3])
def test_a_singular_system_is_not_blamed_on_the_ranks(rng, modes, max_rank):
    A = KroneckerOperator([{0: np.diag([1.0, 2, 0])}], shape=[3] * modes)
    with pytest.warns(krptt.AccuracyWarning, match="singular"):
        krptt.amen(A, TensorTrain.ones([3] * modes), max_rank=max_rank, rng=rng)
