"""Operators, sums, entries and `gmres` on several processes, for test_mpi.py."""

from unittest import mock

import numpy as np
import pytest
from mpi_support import LAST, comm, everywhere, run, scatter, split_unevenly
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from support import DTYPES, METHODS, dense, eps, error, gaussian, random_cores, train

import krptt
from benchmarks.timings.mpi_model import exchange_traffic
from krptt import KroneckerOperator, TensorTrain
from krptt.gallery._cookies import from_matrices

SHAPE = (7, 2, 5, 6)


def operator(rng, dtype, outputs=SHAPE):
    """With each kind of factor on each mode."""
    kinds = [np.asarray, sparse.csr_array, aslinearoperator]
    sizes = list(zip(outputs, SHAPE, strict=True))
    terms = [
        [kinds[(t + k) % 3](gaussian(rng, size, dtype)) for k, size in enumerate(sizes)]
        for t in range(3)
    ]
    if outputs == SHAPE:
        terms += [{1: np.diag(gaussian(rng, 2, dtype)), 3: np.diag(gaussian(rng, 6, dtype))}, {}]
    return KroneckerOperator(terms, shape=SHAPE)


def pair(rng, dtype, rank=3):
    cores = random_cores(rng, SHAPE, rank, dtype)
    return split_unevenly(rng, cores), TensorTrain(cores)


def products(rng):
    for dtype in DTYPES:
        A, R = operator(rng, dtype), operator(rng, dtype, (3, 9, 5, 1))
        x, whole = pair(rng, dtype)
        for turn, build in enumerate(
            [
                lambda x, A=A: A @ x,
                lambda x, A=A: (2j * A - A @ A.H) @ (x * x) + x,
                lambda x, A=A: (A @ x) * (A.T @ x).real * x,
                lambda x, R=R: R @ x,
                lambda x, R=R: R.H @ R @ x - 1,
                lambda x, A=A: (1e30 * A) @ (1e-30 * x),
            ]
        ):
            y, truth, noise = build(x), build(whole).to_dense(), 1e3 * eps(dtype)
            assert y.shape == truth.shape
            assert error(everywhere(y.evaluate()), truth) < noise
            assert krptt.norm(y) == pytest.approx(np.linalg.norm(truth), rel=noise)
            assert krptt.vdot(y, y) == pytest.approx(np.linalg.norm(truth) ** 2, rel=noise)
            for method in METHODS[turn % 2 :: 2]:
                assert error(everywhere(krptt.round(y, rtol=0.05, method=method)), truth) <= 0.05
            assert max(krptt.round(y, max_rank=3).ranks) <= 3
        assert (R.H @ R @ x).evaluate().local_slices == x.local_slices
    with mock.patch("krptt.mpi._team.MESSAGE_BYTES", 100):
        assert error(everywhere((A @ x).evaluate()), (A @ whole).to_dense()) < 1e-13


def a_short_mode_is_sent_in_small_messages(rng):
    whole = train(rng, (9, 2, 9), 9)
    x, matrix, sizes = scatter(whole), rng.standard_normal((2, 2)), []
    A = KroneckerOperator(
        [{1: LinearOperator((2, 2), matrix.dot, matmat=matrix.dot)}], shape=x.shape
    )

    def count(team, operation, size):
        sizes.append(size * (operation == "all-to-all"))

    with (
        mock.patch("krptt.mpi._team.MESSAGE_BYTES", 100),
        mock.patch.object(type(x._team), "_count", count),
    ):
        y = (A @ x).evaluate()
    assert error(everywhere(y), np.einsum("ij,ajb->aib", matrix, whole.to_dense())) < 1e-13
    assert max(sizes, default=0) <= 100


def what_is_sent(rng):
    x, widths = scatter(train(rng, (40, 36, 8), 12)), []

    def doubled(columns):
        widths.append(columns.shape)
        return 2 * columns

    diagonal = KroneckerOperator([{0: sparse.diags(np.arange(40.0))}, {}], shape=x.shape)
    solve = KroneckerOperator([[None, LinearOperator((36, 36), doubled, matmat=doubled), None]])
    widths.clear()
    krptt.round(diagonal @ x, rtol=1e-3)
    assert not x._team.calls["all-to-all"]
    (solve @ x).evaluate()
    assert widths == [(36, 144 // comm.size)]
    calls, volume = exchange_traffic(36, 144, comm.size)
    assert (x._team.calls["all-to-all"], x._team.bytes["all-to-all"]) == (calls, volume)


def sums_and_entries(rng):
    for dtype in DTYPES:
        A, (x, whole) = operator(rng, dtype), pair(rng, dtype)
        for build in (lambda x: 3 * x, lambda x: x * x - x, lambda x, A=A: (A @ x) * x):
            y, truth = build(x), build(whole).to_dense()
            noise = 1e3 * eps(dtype) * np.linalg.norm(truth)
            indices = rng.integers(-2, SHAPE, size=(30, 4))
            np.testing.assert_allclose(y.entries(indices), truth[tuple(indices.T)], atol=noise)
            assert y.entries(indices[:0]).shape == (0,)
            assert abs(y.sum() - truth.sum()) < 20 * noise
            assert abs(y.mean() - truth.mean()) < noise
            for axes in [(0,), (3, 1), (1, 2, 3), (0, 1, 3)]:
                weights, expected = [gaussian(rng, SHAPE[k], dtype) for k in axes], truth
                for k, row in zip(axes, weights, strict=True):
                    expected = np.moveaxis(np.moveaxis(expected, k, -1) * row, -1, k)
                part, expected = y.sum(axes, weights=weights), expected.sum(axes)
                assert error(everywhere(part.evaluate()), expected) < 1e4 * eps(dtype)
                assert error(everywhere(krptt.round(part * part, rtol=0.01)), expected**2) <= 0.01
                assert abs(y.mean(axes).mean() - truth.mean()) < noise
    long = scatter(TensorTrain.ones([3] * 700))
    assert krptt.log_norm((long * long).sum(range(1, 700))) == pytest.approx(699.5 * np.log(3))
    assert long.mean() == pytest.approx(1)


def cookies(size, count):
    """Diffusion on a line, with two stretches of uncertain conductivity."""
    difference, middles = sparse.diags([1.0, -1], [0, -1], (size + 1, size)), np.arange(size + 1)
    regions = [middles >= 0, middles < size / 3, middles > size / 2]
    matrices = [difference.T @ sparse.diags(1.0 * region) @ difference for region in regions]
    return from_matrices(matrices, np.ones(size), np.linspace(1, 5, count))


def solves(rng):
    """In small bases on modes of 60, and with a sketch that each process draws for itself."""
    for size, count, method in (20, 3, "svd"), (30, 60, "auto"), (5000, 60, "krp"):
        problem = cookies(size, count)
        A, M, whole = problem.operator, problem.preconditioner, problem.rhs
        serial, expected = krptt.gmres(A, whole, M=M, rtol=1e-6, method=method, rng=0)
        b, seen = split_unevenly(rng, whole.cores), []
        x, info = krptt.gmres(A, b, M=M, rtol=1e-6, method=method, callback=seen.append)
        assert len(set(comm.allgather((x.ranks, info)))) == 1
        assert (x.local_slices, info.converged) == (b.local_slices, True)
        assert abs(info.iterations - expected.iterations) <= 3
        assert tuple(seen) == info.residual_history
        residual = krptt.norm(whole - A @ everywhere(x)) / krptt.norm(whole)
        assert residual == pytest.approx(info.residual, rel=0.05)
        assert residual <= 1e-6
        assert krptt.norm(everywhere(x) - serial) <= 1e-4 * krptt.norm(serial)
        assert krptt.gmres(A, b, x, M=M, rtol=2e-6)[1].iterations == 0


def one_process_stops_a_solve(rng):
    problem, seen = cookies(20, 3), []
    A, M, b = problem.operator, problem.preconditioner, split_unevenly(rng, problem.rhs.cores)

    def callback(intermediate_result):
        seen.append(krptt.norm(b - A @ intermediate_result.x) / krptt.norm(b))
        assert seen[-1] == pytest.approx(intermediate_result.residual, rel=0.5)
        if LAST and len(seen) == 2:
            raise StopIteration

    x, info = krptt.gmres(A, b, M=M, rtol=1e-9, rng=0, callback=callback)
    assert (info.converged, info.iterations) == (False, 2)
    assert info.residual == pytest.approx(krptt.norm(b - A @ x) / krptt.norm(b))


def other_forms_of_a_solve(rng):
    for dtype in DTYPES:
        K = operator(rng, dtype)
        A = KroneckerOperator([{}], shape=SHAPE) + K / (2 * np.linalg.norm(K.to_dense(), 2))
        b, whole = pair(rng, "float32")
        truth = np.linalg.solve(A.to_dense(), (dense(whole) ** 2).ravel()).reshape(SHAPE)
        for given in A, lambda x, A=A: A @ x:
            x = krptt.gmres(given, b * b, b, rtol=1e-4, restart=4, M=lambda x: 2 * x, rng=rng)[0]
            assert x.dtype == dtype
            assert error(everywhere(x), truth) < 3e-4
    assert krptt.gmres(A, 0 * b)[0].local_slices == b.local_slices
    assert krptt.gmres(A, b * 1e300 * 1e300)[1].converged
    for options, cause in ({"max_rank": 2}, "max_rank"), ({"rtol": 0}, "round-off"):
        with pytest.warns(krptt.AccuracyWarning, match=cause):
            krptt.gmres(A, b, **options)


def bad_input_on_one_process(rng):
    x, whole = pair(rng, "float64")
    A = KroneckerOperator([{0: 3 * np.eye(7) + np.eye(7, k=1)}], shape=SHAPE)

    def fail(value, on=LAST):
        if on:
            raise ValueError("the user's code failed")
        return value

    def with_factor(function):
        factor = LinearOperator((7, 7), function, matmat=function, dtype=float)
        return KroneckerOperator([[factor, None, None, None]])

    failing = with_factor(lambda columns: fail(columns, comm.rank == 0))
    infinite = with_factor(lambda columns: columns + (np.inf if comm.rank == 0 else 0))
    calls = [
        (lambda: (KroneckerOperator([[np.eye(2)]]) if LAST else A) @ x, "modes against"),
        (lambda: krptt.norm(failing @ x), "user's code"),
        (lambda: krptt.round(infinite @ x, rtol=0.1), "NaN or infinity"),
        (lambda: x.sum(9 if LAST else 0), "axis"),
        (lambda: x.mean("a" if LAST else 0), "axis"),
        (lambda: x.sum(1, weights=[[1] if LAST else [1, 2]]), "weights"),
        (lambda: x.entries([[9 if LAST else 0, 0, 0, 0]]), "out of range"),
        (lambda: krptt.gmres(None if LAST else A, x), "A must be"),
        (lambda: krptt.gmres(A, x, rtol=-1 if LAST else 0.1), "rtol"),
        (lambda: krptt.gmres(A, x, restart=0 if LAST else 5), "restart"),
        (lambda: krptt.gmres(A, x, rng="a" if LAST else 0), "rng"),
        (lambda: krptt.gmres(A, x, whole), "distributed differently"),
        (lambda: krptt.gmres(A, x, M=failing), "user's code"),
        (lambda: krptt.gmres(A, x, callback=fail), "user's code"),
        (lambda: krptt.gmres(lambda v: A @ fail(v), x), "user's code"),
        (lambda: krptt.gmres(A, x, M=lambda v: whole if LAST else v), "distributed differently"),
    ]
    if comm.size > 1:
        other = KroneckerOperator([{0: np.eye(7) * 2}], shape=SHAPE)
        calls += [
            (lambda: (other if LAST else A) @ x, "differ between"),
            (lambda: ((1 + LAST) * A) @ x, "differ between"),
            (lambda: x.sum(int(LAST)), "differ between"),
            (lambda: x.sum(1, weights=[[1, 2 + LAST]]), "differ between"),
            (lambda: x.entries([[int(LAST), 0, 0, 0]]), "differ between"),
            (lambda: krptt.gmres(A, x, maxiter=5 + LAST), "differ between"),
            (lambda: krptt.gmres(A, x, x if LAST else None), "differ between"),
            (lambda: krptt.gmres(A, x, M=A if LAST else None), "differ between"),
        ]
    for call, message in calls:
        with pytest.raises((ValueError, TypeError, IndexError), match=message):
            call()
    assert krptt.gmres(A, x)[1].converged  # the processes are still in step


if __name__ == "__main__":
    run(
        [
            products,
            a_short_mode_is_sent_in_small_messages,
            what_is_sent,
            sums_and_entries,
            solves,
            one_process_stops_a_solve,
            other_forms_of_a_solve,
            bad_input_on_one_process,
        ]
    )
