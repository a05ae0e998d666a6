import logging
from functools import reduce

import numpy as np
import pytest
import scipy.sparse.linalg
from support import dense, dense_matrix, error, gaussian, random_cores, train

import krptt
from benchmarks.inputs import physics, workloads
from krptt import KroneckerOperator, TensorTrain, TTOperator
from krptt._solve.gmres.subspaces import Subspaces

SHAPE = (6, 5, 4)


def kronecker_sum(factors):
    terms = [[f if j == k else None for j in range(len(factors))] for k, f in enumerate(factors)]
    eyes = [np.eye(len(f)) for f in factors]
    matrix = sum(reduce(np.kron, [*eyes[:k], f, *eyes[k + 1 :]]) for k, f in enumerate(factors))
    return KroneckerOperator(terms), matrix


def system(rng, dtype="float64", scale=1.0):
    factors = [scale * (gaussian(rng, (n, n), dtype) / 4 + np.eye(n, dtype=dtype)) for n in SHAPE]
    return *kronecker_sum(factors), train(rng, SHAPE, 2, dtype)


def residual(matrix, x, b):
    b = dense(b).ravel()
    return np.linalg.norm(b - matrix @ dense(x).ravel()) / np.linalg.norm(b)


@pytest.mark.parametrize(
    ("dtype", "rtol"),
    [("float64", 1e-11), ("complex128", 1e-8), ("float32", 1e-4), ("complex64", 1e-3)],
)
@pytest.mark.parametrize(
    "method", ["auto", "svd", "krp", "rand-orth", krptt.PublishedKRP(compress=True)]
)
@pytest.mark.parametrize("restart", [3, 40])
def test_the_true_residual_meets_the_tolerance(rng, dtype, rtol, method, restart):
    A, matrix, b = system(rng, dtype)
    x, info = krptt.gmres(A, b, rtol=rtol, restart=restart, method=method, rng=rng)
    assert info.converged
    assert x.dtype == dtype
    assert residual(matrix, x, b) <= rtol
    assert info.residual == pytest.approx(residual(matrix, x, b), abs=0.02 * rtol)
    assert len(info.residual_history) == len(info.rank_history) == info.iterations


def test_takes_about_as_many_steps_as_dense_gmres(rng):
    laplacian = 2 * np.eye(12) - np.eye(12, k=1) - np.eye(12, k=-1)
    (A, matrix), b, steps = kronecker_sum([laplacian] * 3), train(rng, (12,) * 3, 1), []
    scipy.sparse.linalg.gmres(
        matrix,
        dense(b).ravel(),
        rtol=1e-6,
        restart=99,
        callback=steps.append,
        callback_type="pr_norm",
    )
    x, info = krptt.gmres(A, b, rtol=1e-6, restart=99, rng=rng)
    assert residual(matrix, x, b) <= 1e-6
    assert info.iterations <= 1.2 * len(steps)
    assert info.rank_history[-1] <= max(info.rank_history)


@pytest.mark.parametrize("kind", ["kronecker", "tt", "function"])
def test_preconditioner_and_first_guess(rng, kind):
    stiff = np.diag(np.logspace(0, 6, 6))
    A, matrix = kronecker_sum([stiff, *(gaussian(rng, (n, n)) / 20 for n in SHAPE[1:])])
    factors = [np.linalg.inv(stiff), np.eye(5), np.eye(4)]
    M = TTOperator([f[None, :, :, None] for f in factors])
    M = {"kronecker": KroneckerOperator([factors]), "tt": M, "function": M.__matmul__}[kind]
    b = train(rng, SHAPE, 2, "complex128")
    x, info = krptt.gmres(A, b, 1e-6 * train(rng, SHAPE, 1), rtol=1e-9, M=M, rng=rng)
    assert residual(matrix, x, b) <= 1e-9
    assert info.iterations < 25


def test_tt_operator_expression_and_atol(rng):
    cores = random_cores(rng, [(n, n) for n in SHAPE], 2)
    A, b = TTOperator(cores), train(rng, SHAPE, 2)
    x, _ = krptt.gmres(lambda v: A @ v + 2 * v, 1e3 * b, rtol=0, atol=1e-4, rng=rng)
    assert (
        1e-11
        < residual(dense_matrix(cores) + 2 * np.eye(120), (x / 1e3).evaluate(), b) * krptt.norm(b)
        <= 1e-7
    )


@pytest.mark.parametrize(
    ("a_scale", "b_scale"), [(1e200, 1), (1e-200, 1e100), (1, 1e-250), (1e-200, 1e200)]
)
def test_scale_does_not_matter(a_scale, b_scale):
    A, matrix, b = system(np.random.default_rng(0))
    scaled = system(np.random.default_rng(0), scale=a_scale)[0]
    plain = krptt.gmres(A, b, rtol=1e-8, rng=0)[1]
    x, info = krptt.gmres(scaled, b_scale * b, rtol=1e-8, rng=0)
    assert info.iterations == plain.iterations
    assert residual(matrix, (x * a_scale / b_scale).evaluate(), b) <= 1e-8


def test_zero_right_hand_side_and_exact_guess(rng):
    A, _, b = system(rng)
    x, info = krptt.gmres(A, TensorTrain.zeros(SHAPE), b)
    assert (dense(x).any(), info.converged, info.residual, info.iterations) == (False, True, 0, 0)
    x, info = krptt.gmres(A, A @ b, b, rtol=1e-12)
    assert (info.converged, info.iterations, error(x, dense(b))) == (True, 0, 0)


@pytest.mark.parametrize("method", ["svd", "krp"])
def test_lucky_breakdown(rng, method):
    b = train(rng, SHAPE, 2)
    x, info = krptt.gmres(
        KroneckerOperator([[1j * np.eye(6), None, None]]), b, rtol=1e-12, method=method
    )
    assert info.iterations == 1
    assert error(x, -1j * dense(b)) < 1e-12
    values = np.array([1.0, 1, 2, 2, -3, -3])
    x, info = krptt.gmres(
        KroneckerOperator([[np.diag(values), None, None]]), b, rtol=1e-12, method=method
    )
    assert info.iterations == 3
    assert error(x, dense(b) / values[:, None, None]) < 1e-11


@pytest.mark.parametrize("diagonal", [[0.0] * 6, [1.0, 2, 3, 0, 0, 4]])
def test_singular_operator_gives_the_least_residual(rng, diagonal):
    b = train(rng, SHAPE, 2)
    with pytest.warns(krptt.AccuracyWarning, match="stagnated: A is singular"):
        x, info = krptt.gmres(
            KroneckerOperator([[np.diag(diagonal), None, None]]), b, rtol=1e-8, rng=rng
        )
    least = np.linalg.norm(dense(b)[np.equal(diagonal, 0)]) / np.linalg.norm(dense(b))
    assert not info.converged
    assert info.residual == pytest.approx(least, rel=1e-3)
    assert residual(np.kron(np.diag(diagonal), np.eye(20)), x, b) == pytest.approx(info.residual)


def test_slow_restarts_gain_what_dense_gmres_gains(rng):
    laplacian = 2 * np.eye(200) - np.eye(200, k=1) - np.eye(200, k=-1)
    b = TensorTrain.ones((200, 2))
    slow = scipy.sparse.linalg.gmres(laplacian, np.ones(200), restart=8, maxiter=5)[0]
    with pytest.warns(krptt.AccuracyWarning, match="maxiter"):
        _, info = krptt.gmres(
            KroneckerOperator([[laplacian, None]]), b, restart=8, maxiter=40, rng=rng
        )
    assert info.residual == pytest.approx(np.sqrt(np.mean((laplacian @ slow - 1) ** 2)), rel=0.02)


def test_stagnation_of_short_restarts():
    shift = KroneckerOperator([[np.roll(np.eye(12), 1, axis=0), None]])
    b = TensorTrain([np.eye(12)[:, :1], np.ones((1, 3))])
    with pytest.warns(krptt.AccuracyWarning, match="stagnated: try a larger restart"):
        _, info = krptt.gmres(shift, b, restart=4)
    assert (info.residual, info.iterations) == (pytest.approx(1), 8)
    assert krptt.gmres(shift, b, restart=12)[1].converged


@pytest.mark.parametrize(
    ("options", "cause"), [({"maxiter": 3}, "maxiter=3"), ({"rtol": 1e-20}, "round-off")]
)
def test_out_of_reach(rng, options, cause):
    A, matrix, b = system(rng)
    with pytest.warns(krptt.AccuracyWarning, match=cause):
        x, info = krptt.gmres(A, b, rng=rng, **options)
    assert not info.converged
    assert info.residual == pytest.approx(residual(matrix, x, b), abs=1e-14)
    assert info.residual < (0.5 if "maxiter" in options else 1e-13)


@pytest.mark.parametrize("rtol", [0.3, 1e-2, 1e-3, 1e-5])
@pytest.mark.parametrize(("bits", "waves"), [(14, [1]), (10, [2]), (10, [1, 3]), (6, [1, 2, 5])])
def test_a_looser_tolerance_is_never_harder(rng, bits, waves, rtol):
    """m eigenvectors take m steps, however much the operator stretches what is cut from them."""
    points = np.pi * np.arange(1, 2**bits + 1) / (2**bits + 1)
    values = sum(np.sin(wave * points) for wave in waves).reshape([2] * bits)
    A, b = TTOperator(physics.qtt_laplacian(bits)), TensorTrain.from_dense(values, rtol=1e-14)
    x, info = krptt.gmres(A, b, rtol=rtol, maxiter=len(waves) + 3, rng=rng)
    image = -np.diff(dense(x).ravel(), 2, prepend=0, append=0)
    assert info.converged
    assert np.linalg.norm(image - values.ravel()) <= 1.01 * rtol * np.linalg.norm(values)


def test_progress_is_reported(rng, caplog):
    A, _, b = system(rng)
    seen = []
    with caplog.at_level(logging.INFO, "krptt.gmres"):
        _, info = krptt.gmres(A, b, callback=seen.append)
    assert tuple(seen) == info.residual_history
    assert sum("iteration" in message for message in caplog.messages) == info.iterations


@pytest.mark.parametrize(
    ("change", "kind", "message"),
    [
        ({"A": np.eye(120)}, TypeError, "A must be"),
        ({"A": KroneckerOperator([[np.ones((7, 6)), None, None]])}, ValueError, "not square"),
        ({"A": lambda v: v.to_dense()}, TypeError, "the result of A"),
        ({"M": KroneckerOperator([[np.eye(2), None, None]])}, ValueError, "M and b"),
        ({"x0": TensorTrain.ones((2, 2))}, ValueError, "x0 and b"),
        (
            {"b": TensorTrain([np.full((1, n, 1), np.nan) for n in SHAPE])},
            ValueError,
            "of b contains NaN",
        ),
        ({"restart": 0}, ValueError, "restart"),
        ({"maxiter": -1}, ValueError, "maxiter"),
        ({"rtol": -1}, ValueError, "rtol"),
        ({"callback": 3}, TypeError, "callback"),
    ],
)
def test_bad_arguments(rng, change, kind, message):
    A, _, b = system(rng)
    with pytest.raises(kind, match=message):
        krptt.gmres(**{"A": A, "b": b} | change)


def check_against_direct_solves(rng, problem, rtol):
    x, info = krptt.gmres(
        problem.operator, problem.rhs, rtol=rtol, M=problem.preconditioner, rng=rng
    )
    assert info.converged
    assert info.residual <= rtol
    for choice in rng.integers(len(problem.parameters), size=(4, x.ndim - 1)):
        matrix = sum(map(lambda w, m: w * m, [1, *problem.parameters[choice]], problem.matrices))
        direct = scipy.sparse.linalg.spsolve(matrix.tocsc(), problem.load)
        ours = x.entries([[i, *choice] for i in range(len(direct))])
        assert np.linalg.norm(ours - direct) <= 10 * rtol * np.linalg.norm(direct)


@pytest.mark.parametrize("n", [8, 32])
@pytest.mark.usefixtures("data")
@pytest.mark.slow
def test_the_papers_cookies(rng, n):
    check_against_direct_solves(rng, workloads.four_cookies(n), 1e-8)


@pytest.mark.parametrize("discs", [1, 3, 5])
def test_gallery_cookies(rng, discs):
    pytest.importorskip("skfem")
    problem = krptt.gallery.cookies(discs, 3, cells=14)
    assert problem.rhs.shape == (169, *[3] * discs)
    check_against_direct_solves(rng, problem, 1e-6)


def test_gallery_cookies_discretise_the_stated_problem():
    pytest.importorskip("skfem")
    problem = krptt.gallery.cookies(4, 2)
    # The centre value of the torsion function of the unit square, from its Fourier series.
    plain = scipy.sparse.linalg.spsolve(problem.matrices[0].tocsc(), problem.load)
    assert plain.max() == pytest.approx(0.0736713, rel=1e-3)
    for disc in problem.matrices[1:]:  # the trace is proportional to the area
        area = disc.diagonal().sum() / problem.matrices[0].diagonal().sum() * (43 / 44) ** 2
        assert area == pytest.approx(np.pi / 64, rel=0.02)


def parametric(rng, n, dtype=float):
    """(B₀ + s B₁ + t B₂) x = b(s, t) for n values of s and of t, and its matrix at each pair."""
    matrices = [np.eye(6) + gaussian(rng, (6, 6), dtype) / 12 for _ in range(3)]
    values = np.linspace(0.2, 1, n)
    D = scipy.sparse.diags(values)
    A = KroneckerOperator(
        [[matrices[0], None, None], [matrices[1], D, None], [matrices[2], None, D]]
    )
    pencil = matrices[0] + values[:, None, None, None] * matrices[1]
    return A, pencil + values[:, None, None] * matrices[2]


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("options", [{}, {"restart": 4}, {"guess": True}, {"M": True}])
def test_small_bases_solve_the_full_system(rng, monkeypatch, dtype, options):
    (A, pencil), b, sizes = parametric(rng, 200, dtype), train(rng, (6, 200, 200), 1, dtype), []
    apply = Subspaces.apply
    monkeypatch.setattr(
        Subspaces, "apply", lambda *args: sizes.append(args[2].shape[1]) or apply(*args)
    )
    x0 = train(rng, b.shape, 1) if "guess" in options else None
    M = KroneckerOperator([[np.linalg.inv(pencil[99, 99]), None, None]]) if "M" in options else None
    x, info = krptt.gmres(A, b, x0, rtol=1e-8, restart=options.get("restart"), M=M, rng=rng)
    misfit = np.einsum("stij,jst->ist", pencil, dense(x)) - dense(b)
    reached = np.linalg.norm(misfit) / np.linalg.norm(dense(b))
    assert info.converged
    assert reached <= 1e-8
    assert info.residual == pytest.approx(reached, rel=0.01)
    assert 1 < max(sizes) < 100


def test_max_rank(rng):
    (A, _), b = parametric(rng, 40), TensorTrain.ones((6, 40, 40))
    with pytest.warns(krptt.AccuracyWarning, match="max_rank"):
        x, info = krptt.gmres(A, b, rtol=1e-10, max_rank=3, rng=rng)
    assert max(x.ranks) == 3
    assert 1e-10 < info.residual < 0.1
    assert krptt.gmres(A, b, rtol=1e-6, max_rank=30, rng=rng)[1].converged
