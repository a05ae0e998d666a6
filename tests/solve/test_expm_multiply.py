"""`expm_multiply` against dense exponentials and closed forms."""

import logging

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse.linalg
from support import DTYPES, dense, dense_matrix, eps, error, gaussian, random_cores, train

import krptt
from benchmarks.inputs import models, physics, spin_chains
from benchmarks.studies import dynamics
from krptt import KroneckerOperator, TensorTrain, TTOperator
from krptt._kernels import native
from krptt._solve.evolve import evolution


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("size", [1, 5, 300])
def test_the_kernel(rng, dtype, size):
    matrix, start = gaussian(rng, (size, size), dtype) / size**0.5, gaussian(rng, (size,), dtype)
    matrix += 40 * np.eye(size, dtype=dtype)
    vector, growth = native.krylov_exponential(matrix.__matmul__, start, -1.5, 10 * eps(dtype))
    exact = scipy.linalg.expm(-1.5 * matrix.astype(complex)) @ start
    assert np.linalg.norm(np.exp(growth) * vector.astype(complex) - exact) <= 3e3 * eps(
        dtype
    ) * np.linalg.norm(exact)
    assert size < 300 or native.krylov_exponential(matrix.__matmul__, start, 90.0, 1e-6) is None


@pytest.fixture(params=["whole", "train"])
def either_way(request, monkeypatch):
    """Small problems, for the methods of large ones too."""
    if request.param == "train":
        monkeypatch.setattr(evolution, "LARGEST_DENSE", 0)


@pytest.mark.usefixtures("either_way")
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("shape", [(9,), (1, 6, 1), (3, 5, 2, 4)])
def test_any_dtype_shape_and_times(rng, dtype, shape):
    cores, x = random_cores(rng, [(n, n) for n in shape], 2, dtype), train(rng, shape, 1, dtype)
    matrix, rtol = dense_matrix(cores), 1e-3 if eps(dtype) > 1e-10 else 1e-8
    times = np.array([1.0, 0, 0.3, 1]) * rng.choice([2, -2]) / np.linalg.norm(matrix, 2)
    found, info = krptt.expm_multiply(TTOperator(cores), x + x, times, rtol=rtol, rng=rng)
    assert (info.converged, info.steps, found[0].dtype) == (True, len(info.rank_history), dtype)
    for y, t in zip(found, times, strict=True):
        assert (
            error(y, 2 * (scipy.linalg.expm(t * matrix) @ dense(x).ravel()).reshape(shape)) <= rtol
        )


@pytest.mark.slow
@pytest.mark.parametrize("family", dynamics.FLOWS)
def test_study_slice(rng, recwarn, family):
    run = dynamics.flows(family, 1, int(rng.integers(2**31)))
    if run.converged:
        assert run.excess <= 2
        assert not recwarn.list
    else:  # on these, the bound on the amplification can exceed what round-off allows
        assert family in ("reactions", "small part, imaginary time")
        assert "amplif" in str(recwarn.pop(krptt.AccuracyWarning).message)


@pytest.mark.parametrize(
    "case",
    [
        ("real time, neighbours", 2, 4),
        ("real time, disordered", 17, 4),
        ("real time, disordered", 18, 2),
    ],
)
def test_an_error_that_jumps_in_a_long_step_is_seen(case):
    """In these a rank grows late, and that step errs by more than the whole tolerance."""
    run = dynamics.run_case(*case)
    assert run.converged
    assert run.excess <= 1


def test_a_quench_keeps_the_norm_and_the_energy(rng):
    H = spin_chains.heisenberg(24, 0.0) + KroneckerOperator([{}], shape=[2] * 24)
    psi, _ = krptt.expm_multiply(H, spin_chains.neel(24), -1.5j, rtol=1e-3, rng=rng)
    assert spin_chains.magnetisation_error(psi, 1.5) <= 1e-3
    assert krptt.norm(psi) == pytest.approx(1, abs=1e-5)
    assert krptt.vdot(psi, H @ psi) == pytest.approx(1, abs=1e-4)


def test_a_coupling_across_a_product_state(rng):
    d, up = 40, TensorTrain.from_vectors([[1, 0]] * 40)
    H = KroneckerOperator([{2: models.X, d - 3: models.X}], shape=[2] * d)
    psi, _ = krptt.expm_multiply(-1j * H, up, 1.2, rtol=1e-4, rng=rng)
    assert krptt.norm(psi - np.cos(1.2) * up + 1j * np.sin(1.2) * (H @ up)) <= 1e-4


def test_stiff_diffusion(rng):
    n, waves = 2**16, np.array([1, 4, 30])
    modes = np.sin(np.pi * np.outer(np.arange(1, n + 1), waves) / (n + 1))
    rates = (2 * (n + 1) * np.sin(np.pi * waves / 2 / (n + 1))) ** 2
    A = (n + 1) ** 2 * TTOperator(physics.qtt_laplacian(16))
    x = TensorTrain.from_dense(modes.sum(1).reshape([2] * 16), rtol=1e-12)
    y, info = krptt.expm_multiply(A, x, -1e-3, rtol=1e-4, rng=rng)
    assert error(y, (modes @ np.exp(-1e-3 * rates)).reshape(x.shape)) <= 1e-4
    assert (info.steps <= 4, info.method) == (True, "rational")


def test_growth_beyond_the_range_and_trivial_flows(rng):
    A = KroneckerOperator([{k: np.diag([100.0, 99])} for k in range(20)], shape=[2] * 20)
    x = TensorTrain.ones([2] * 20)
    y, _ = krptt.expm_multiply(A, 1e-300 * x, 2.0, rng=rng)
    exact = 10 * np.logaddexp(400, 396) + np.log(1e-300)
    assert krptt.log_norm(y) == pytest.approx(exact, abs=1e-5)
    assert krptt.norm(krptt.expm_multiply(0 * A, x)[0] - x) <= 1e-9
    assert krptt.norm(krptt.expm_multiply(A, x, 0)[0] - x) <= 1e-9
    assert krptt.norm(krptt.expm_multiply(A, 0 * x)[0]) == 0


@pytest.mark.usefixtures("either_way")
@pytest.mark.parametrize("t", [-2j, -2.0])
@pytest.mark.parametrize(
    ("options", "cause"), [({"max_rank": 2, "rtol": 1e-5}, "max_rank"), ({"rtol": 0}, "round-off")]
)
def test_out_of_reach(rng, t, options, cause):
    H, x = spin_chains.heisenberg(5), spin_chains.neel(5)
    with pytest.warns(krptt.AccuracyWarning, match=cause):
        y, info = krptt.expm_multiply(H, x, t, rng=rng, **options)
    values, vectors = np.linalg.eigh(dense_matrix(H))
    true = error(
        y, (vectors @ (np.exp(t * values) * (dense(x).ravel() @ vectors))).reshape(x.shape)
    )
    assert not info.converged
    assert max(y.ranks) <= options.get("max_rank", 8)
    assert true <= min(2 * info.error + 1e-13, 1 if "max_rank" in options else 1e-11)


@pytest.mark.usefixtures("either_way")
@pytest.mark.parametrize("t", [-0.5j, -0.5])
def test_progress_rises_to_one_and_repeats(caplog, threads, t):
    H, x, seen = spin_chains.ising(8), spin_chains.neel(8), []
    with caplog.at_level(logging.INFO, "krptt.expm_multiply"):
        y, info = krptt.expm_multiply(H, x, t, rtol=1e-2, rng=1, callback=seen.append)
    assert seen == sorted(seen)
    assert 0 < seen[0] < seen[-1] == 1
    assert len(caplog.records) >= info.steps > 1
    again = krptt.expm_multiply(H, x, t, rtol=1e-2, rng=1)[0]
    np.testing.assert_array_equal(dense(y), dense(again))


@pytest.mark.parametrize(
    ("change", "kind", "text"),
    [
        ({"A": np.eye(8)}, TypeError, "A must be"),
        ({"A": spin_chains.ising(4)}, ValueError, "A and x"),
        ({"A": TTOperator([np.full((1, 2, 2, 1), np.nan)] * 3)}, ValueError, "NaN"),
        ({"x": np.ones(8)}, TypeError, "x must"),
        ({"x": TensorTrain([np.full((1, 2, 1), np.nan)] * 3)}, ValueError, "x contains NaN"),
        ({"t": "1"}, TypeError, "t must"),
        ({"t": []}, TypeError, "t must"),
        ({"t": np.inf}, ValueError, "t must be finite"),
        ({"t": [1, -1 + 1e-6j]}, ValueError, "one line"),
        ({"t": [1, 1j]}, ValueError, "one line"),
        ({"atol": -1}, ValueError, "atol"),
        ({"max_rank": 0}, ValueError, "max_rank"),
        ({"callback": 3}, TypeError, "callback"),
    ],
)
def test_bad_arguments(change, kind, text):
    with pytest.raises(kind, match=text):
        krptt.expm_multiply(**{"A": spin_chains.ising(3), "x": spin_chains.neel(3)} | change)


def spins(bits):
    return TensorTrain.from_vectors(np.eye(2)[list(bits)])


def check(A, x, t, rtol, rng):
    y, info = krptt.expm_multiply(A, x, t, rtol=rtol, rng=rng)
    exact = scipy.linalg.expm(t * A.to_dense()) @ x.to_dense().ravel()
    assert error(y, exact.reshape(x.shape)) <= 2 * rtol
    return info


@pytest.mark.usefixtures("either_way")
def test_a_small_part_that_takes_over(rng):
    check(spin_chains.heisenberg(6), spins([0] * 6) + 1e-7 * spin_chains.neel(6), -10.0, 1e-4, rng)


@pytest.mark.usefixtures("either_way")
@pytest.mark.parametrize("stiffness", [1, 1e4])
def test_a_small_part_that_outlasts_diffusion(rng, stiffness):
    line = (np.eye(16, k=1) - 2 * np.eye(16) + np.eye(16, k=-1)) * 3
    fast, slow = (np.sin(m * np.pi * np.arange(1, 17) / 17) for m in (8, 1))
    x = TensorTrain.from_vectors([fast] * 2) + 1e-5 * TensorTrain.from_vectors([slow] * 2)
    terms = [{0: line}, {1: line}, {0: -stiffness * np.outer(fast, fast)}]
    check(KroneckerOperator(terms, shape=x.shape), x, 1.0, 1e-3, rng)


@pytest.mark.usefixtures("either_way")
def test_round_off_that_would_take_over_gets_a_warning(rng):
    with pytest.warns(krptt.AccuracyWarning, match="amplify"):
        info = krptt.expm_multiply(spin_chains.heisenberg(4), spins([0] * 4), -40.0, rng=rng)[1]
    assert not info.converged


@pytest.mark.parametrize(
    ("rate", "d"), [(-1, 120), (2, 120), pytest.param(-1, 1200, marks=pytest.mark.slow)]
)
def test_a_loss_or_gain_in_one_corner(rng, rate, d):
    up = np.diag([1.0, 0])
    terms = [{k: -1j * models.Z} for k in range(d)] + [dict.fromkeys(range(d), up) | {0: rate * up}]
    y, _ = krptt.expm_multiply(KroneckerOperator(terms, shape=[2] * d), spins([0] * d), rng=rng)
    assert y[(0,) * d] == pytest.approx(np.exp(rate - 1j * d), rel=2e-5)


@pytest.mark.usefixtures("either_way")
@pytest.mark.parametrize("decay", [0, 1e3])
def test_a_slow_swap_beside_fast_phases(rng, decay):
    swap = [{0: -0.3j * a, 2: a.T} for a in (models.UP, models.UP.T)]
    terms = [{k: -1000j * models.Z} for k in range(3)] + swap + [{3: np.diag([0, -decay])}]
    x = spins([1, 0, 0, 0]) + 0.01 * spins([0, 0, 0, 0]) + spins([0, 0, 1, 1])
    assert (
        "rational" not in check(KroneckerOperator(terms, shape=[2] * 4), x, 1.0, 1e-4, rng).method
    )


def test_taylor_steps_take_over_where_sweeps_must_be_short(rng, monkeypatch):
    monkeypatch.setattr(evolution, "LARGEST_DENSE", 0)
    A = models.lindblad(np.random.default_rng(0), 8)[0]
    x = TensorTrain.from_vectors([np.eye(4)[3]] * 4)
    assert check(A, x, 2.0, 1e-7, rng).method == "tdvp+taylor"


def test_an_operator_without_an_adjoint_cannot_be_confirmed(rng):
    halve = scipy.sparse.linalg.LinearOperator((2, 2), matvec=lambda v: -v / 2, dtype=float)
    A, x = KroneckerOperator([{0: halve}], shape=[2] * 20), spin_chains.neel(20)
    with pytest.warns(krptt.AccuracyWarning, match="could not confirm"):
        y, _ = krptt.expm_multiply(A, x, rng=rng)
    assert krptt.norm(y - np.exp(-0.5) * x) <= 1e-5


@pytest.mark.usefixtures("either_way")
def test_single_precision_limits_a_long_flow(rng):
    H = TTOperator([core.astype("f") for core in spin_chains.heisenberg(4).cores])
    with pytest.warns(krptt.AccuracyWarning, match="round-off of complex64"):
        krptt.expm_multiply(H, spin_chains.neel(4).astype("f"), -300.1j, rtol=1e-5, rng=rng)


@pytest.mark.usefixtures("either_way")
@pytest.mark.parametrize("direction", [1, -1j, 0.3 + 1j])
def test_times_of_both_signs(rng, direction):
    H, x, progress = spin_chains.heisenberg(6), train(rng, [2] * 6, 2), []
    times = direction * np.array([0.5, -0.2, 0, -0.7, 0.1, -0.2])
    found, info = krptt.expm_multiply(H, x, times, rtol=1e-6, rng=rng, callback=progress.append)
    for t, y in zip(times, found, strict=True):
        truth = scipy.linalg.expm(t * H.to_dense()) @ dense(x).ravel()
        assert error(y, truth.reshape(x.shape)) <= 1e-6
    assert info.converged
    assert progress == sorted(progress)
    assert progress[-1] == pytest.approx(1)


@pytest.mark.usefixtures("either_way")
@pytest.mark.parametrize("columns", [(2, 1, 2), (30, 2, 40)])
@pytest.mark.parametrize("dtype", ["float32", "complex128"])
def test_an_operator_in_place_of_x(rng, columns, dtype):
    rows, rtol = (3, 2, 2), 1e-3
    A = TTOperator(random_cores(rng, [(n, n) for n in rows], 2, dtype))
    B = TTOperator(random_cores(rng, list(zip(rows, columns, strict=True)), 2, dtype))
    K = KroneckerOperator([[gaussian(rng, (3, 3), dtype), None, None]])
    for flow, start in ((A, B), (K, B), (K - A @ A, A @ B - B), (A, K)):
        found, _ = krptt.expm_multiply(flow, start, [0.4, -0.2], rtol=rtol, rng=rng)
        matrix, block = ((TTOperator.eye(rows) @ C).to_dense() for C in (flow, start))
        for t, C in zip([0.4, -0.2], found, strict=True):
            truth = scipy.linalg.expm(t * matrix) @ block
            assert (type(C), C.dtype) == (TTOperator, dtype)
            assert np.linalg.norm(C.to_dense() - truth) <= rtol * np.linalg.norm(truth)
    with pytest.warns(krptt.AccuracyWarning, match="max_rank"):
        C, _ = krptt.expm_multiply(A, B, rtol=1e-5, max_rank=[1, 2], rng=rng)
    assert C.ranks == (1, 1, 2, 1)
    with pytest.raises(ValueError, match="mode 0 has sizes"):
        krptt.expm_multiply(A, B.T)


def test_the_partition_function_of_free_fermions(rng):
    d, beta = 20, 1.0
    levels = np.cos(np.pi * np.arange(1, d + 1) / (d + 1))
    H, eye = spin_chains.heisenberg(d, anisotropy=0.0), TTOperator.eye([2] * d)
    half = krptt.expm_multiply(H, eye, -beta / 2, rtol=1e-5, rng=rng)[0]
    assert 2 * krptt.log_norm(half) == pytest.approx(
        np.log1p(np.exp(-beta * levels)).sum(), abs=2e-5
    )
