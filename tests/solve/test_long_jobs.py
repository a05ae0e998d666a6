"""Solvers inside loops and long jobs: caps alone, fixed steps, callbacks and restarts."""

import functools

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse.linalg
from support import dense, error, train

import krptt
from benchmarks.inputs import models
from krptt import KroneckerOperator, TensorTrain, TTOperator

D = 12


@functools.cache
def chain():
    """The Heisenberg chain, and its sparse matrix."""
    return models.operator(
        [t for k in range(D - 1) for t in models.exchange(k, k + 1, 1.0)], [2] * D
    )


def neel(has_charges=False):
    x = TensorTrain.from_vectors(np.eye(2)[[0, 1] * (D // 2)])
    return x.with_charges([[0, 1]] * D) if has_charges else x


def exact(t):
    return scipy.sparse.linalg.expm_multiply(t * chain()[1], dense(neel()).ravel()).reshape([2] * D)


@functools.cache
def levels():
    return scipy.sparse.linalg.eigsh(chain()[1], 2, which="SA")[0]


def stopping(after, seen):
    def callback(intermediate_result):
        seen.append(intermediate_result)
        if len(seen) == after:
            raise StopIteration

    return callback


@pytest.mark.parametrize(("t", "cap"), [(-4j, 8), (-2j, 16), (-0.3j, 30), (-2.0, 6)])
def test_a_cap_alone_gives_no_warning_and_an_honest_error(rng, t, cap):
    y, info = krptt.expm_multiply(chain()[0], neel(True), t, max_rank=cap, rng=rng)
    best = error(TensorTrain.from_dense(exact(t), max_rank=cap), exact(t))
    assert info.converged
    assert max(y.ranks) <= cap
    assert error(y, exact(t)) <= max(3 * best, 1e-5)
    assert error(y, exact(t)) / 2 <= info.error <= max(10 * error(y, exact(t)), 1e-5)


def test_a_tolerance_out_of_reach_is_not_chased(rng):
    with pytest.warns(krptt.AccuracyWarning, match="max_rank is too small"):
        runs = [
            krptt.expm_multiply(chain()[0], neel(), -4j, rtol=r, max_rank=8, rng=rng)
            for r in (1e-3, 1e-7)
        ]
    assert runs[1][1].steps < 8 * runs[0][1].steps  # a hundred times as many would meet 1e-7
    assert all(error(y, exact(-4j)) <= 2 * info.error for y, info in runs)


@pytest.mark.parametrize("has_charges", [False, True])
@pytest.mark.parametrize("t", [-1j, -0.8])
def test_fixed_steps_converge_from_a_product_state(rng, t, has_charges):
    errors = []
    for dt in 0.21, 0.051:
        y, info = krptt.expm_multiply(chain()[0], neel(has_charges), t, dt=dt, max_rank=64, rng=rng)
        assert (info.steps, info.method, info.converged) == (np.ceil(abs(t) / dt), "tdvp", True)
        assert bool(y.charges) == has_charges
        errors.append(error(y, exact(t)))
    assert errors[1] < min(errors[0] / 5, 1e-3)


def test_fixed_steps_to_several_times_and_with_a_tolerance(rng):
    times = [-0.5j, 0, 0.2j, -0.25j]
    found, info = krptt.expm_multiply(chain()[0], neel(), times, dt=0.05, rtol=1e-3, rng=rng)
    assert (info.steps, info.converged, info.error <= 1e-3) == (14, True, True)
    assert all(error(y, exact(t)) <= 2e-3 for y, t in zip(found, times, strict=True))
    with pytest.warns(krptt.AccuracyWarning, match="max_rank is too small"):
        krptt.expm_multiply(chain()[0], neel(), -3j, dt=0.5, rtol=1e-3, max_rank=4, rng=rng)


def test_a_fixed_step_that_one_krylov_space_cannot_take(rng):
    h, x = np.diag(rng.uniform(-1, 1, 300)), train(rng, [300], 1)
    y = krptt.expm_multiply(KroneckerOperator([[h]]), x, -200j, dt=200)[0]
    assert error(y, np.exp(-200j * h.diagonal()) * dense(x)) <= 1e-4


def test_a_loop_analyses_its_operator_once_and_gets_the_same_bits(rng, monkeypatch):
    factor, grown, grow = -models.X, [], krptt.sweeps.BondExpansion.grow
    monkeypatch.setattr(krptt.sweeps.BondExpansion, "grow", lambda *a: grown.append(1) or grow(*a))

    def operator():
        terms = [{k: factor, k + 1: models.X} for k in range(15)] + [
            {k: models.Z} for k in range(16)
        ]
        return KroneckerOperator(terms, shape=[2] * 16)

    def step(A, x, t):
        return krptt.expm_multiply(A, x, t, rtol=1e-3, rng=1)[0]

    A, x = operator(), train(rng, [2] * 16, 2)
    for t in -0.1, -0.1, -0.2:
        before, x = x, step(A, x, t)
    assert len(grown) == 1
    assert all(map(np.array_equal, x.cores, step(operator(), before, -0.2).cores))
    factor *= 3  # A shares this array
    assert all(map(np.array_equal, step(A, x, -0.1).cores, step(operator(), x, -0.1).cores))


@pytest.mark.parametrize(
    "options", [{}, {"dt": 0.02}, {"max_rank": 63}], ids=["dense", "fixed", "tdvp"]
)
def test_a_flow_shows_its_states_and_can_be_stopped(rng, options):
    seen, options = [], {"rtol": 1e-3, "rng": rng} | options
    y, info = krptt.expm_multiply(
        chain()[0], 3 * neel(), -3j, callback=stopping(2, seen), **options
    )
    assert (info.converged, info.steps, len(seen)) == (False, 2, 2)
    assert 0 < abs(seen[0].t) < abs(seen[1].t)
    for x, t in (seen[0].x, seen[0].t), (seen[1].x, seen[1].t), (y, seen[1].t):
        assert error(x, 3 * exact(t)) <= 2e-3


def test_a_flow_of_an_operator_shows_operators():
    seen, (H, matrix) = [], models.operator(models.exchange(0, 1, 1.0), [2, 2])
    krptt.expm_multiply(H, TTOperator.eye([2, 2]), [-1, -0.5], callback=stopping(0, seen))
    for state in seen:
        np.testing.assert_allclose(
            state.x.to_dense(), scipy.linalg.expm(state.t * matrix.toarray()), atol=1e-4
        )


@pytest.mark.parametrize("has_charges", [False, True])
@pytest.mark.parametrize("k", [1, 2])
def test_a_search_is_stopped_saved_and_resumed(rng, tmp_path, k, has_charges):
    H, seen = chain()[0], []
    values, vectors, info = krptt.eigsh(
        H, k, x0=neel(has_charges), rtol=1e-9, rng=rng, callback=stopping(2, seen)
    )
    assert (info.converged, info.iterations) == (False, 2)
    np.testing.assert_array_equal(values, seen[1].values)
    for state in seen:
        assert [krptt.vdot(x, H @ x) for x in state.x] == pytest.approx(state.values, abs=1e-10)
    true = max(krptt.norm(H @ x - v * x) / -v for v, x in zip(values, vectors, strict=True))
    assert info.residual == pytest.approx(true, rel=0.5)
    for j, x in enumerate(vectors):
        krptt.save(tmp_path / f"{j}.npz", x)
    saved = [krptt.load(tmp_path / f"{j}.npz") for j in range(k)]
    values, vectors, info = krptt.eigsh(H, k, x0=saved, rtol=1e-9, search=False, rng=rng)
    assert values == pytest.approx(np.sort(levels())[:k], abs=1e-11)
    assert krptt.eigsh(H, k, x0=vectors, rtol=1e-8, search=False, rng=rng)[2].iterations == 1


def test_without_a_search_it_stays_with_its_guess(rng):
    fields = KroneckerOperator(
        [{k: -models.Z, k + 1: models.Z} for k in range(39)] + [{0: 0.1 * models.Z}], shape=[2] * 40
    )
    up = TensorTrain.from_vectors([[1, 0]] * 40)
    assert krptt.eigsh(fields, x0=up, search=False, rng=rng)[0] == pytest.approx([-38.9])
    assert krptt.eigsh(fields, x0=up, rng=rng)[0] == pytest.approx([-39.1])


@pytest.mark.parametrize("has_charges", [False, True])
def test_with_a_cap_alone_the_residual_is_estimated(rng, has_charges):
    H = chain()[0]
    (value,), (x,), info = krptt.eigsh(H, x0=neel(has_charges), max_rank=8, rng=rng)
    assert info.converged
    assert info.residual == pytest.approx(krptt.norm(H @ x - value * x) / -value, rel=0.4)


def laplacian(n):
    T = scipy.sparse.diags([-1.0, 2.5, -1], [-1, 0, 1], shape=(n, n))
    return KroneckerOperator([{k: (1 + k) * T} for k in range(3)], shape=[n] * 3)


@pytest.mark.parametrize("n", [12, 300], ids=["plain", "small bases"])
@pytest.mark.parametrize("solver", [krptt.amen, krptt.gmres])
def test_a_linear_solver_shows_its_iterates_and_can_be_stopped(rng, solver, n):
    A, b, seen, floats = laplacian(n), train(rng, [n] * 3, 1), [], []
    x, info = solver(A, b, rtol=1e-10, rng=1, callback=stopping(3, seen))
    solver(A, b, rtol=1e-10, rng=1, callback=floats.append)
    assert (info.converged, info.iterations) == (False, 3)
    assert [state.residual for state in seen] == floats[:3] == list(info.residual_history)
    for y, residual in *((state.x, state.residual) for state in seen), (x, info.residual):
        assert krptt.norm(b - A @ y) / krptt.norm(b) == pytest.approx(residual, rel=0.5)


def test_any_callback_may_stop_and_the_record_may_be_a_keyword():
    def stop(number):
        raise StopIteration

    def keyword(*, intermediate_result):
        assert "rank=" in repr(intermediate_result)
        raise StopIteration

    for callback in stop, keyword:
        assert not krptt.eigsh(chain()[0], rng=0, callback=callback)[2].converged
        assert not krptt.expm_multiply(chain()[0], neel(), -3j, callback=callback)[1].converged


@pytest.mark.parametrize(
    ("dt", "kind"),
    [
        (0, ValueError),
        (-0.1, ValueError),
        (np.inf, ValueError),
        (np.nan, ValueError),
        (1e-300, ValueError),
        (0.1j, TypeError),
        ("0.1", TypeError),
        (True, TypeError),
    ],
)
def test_a_bad_dt(dt, kind):
    with pytest.raises(kind, match=r"^dt "):
        krptt.expm_multiply(chain()[0], neel(), dt=dt)


@pytest.mark.parametrize(
    ("options", "kind"),
    [
        ({"search": False}, ValueError),
        ({"search": False, "x0": 0 * neel()}, ValueError),
        ({"search": "no"}, TypeError),
    ],
)
def test_a_bad_search(options, kind):
    with pytest.raises(kind, match=r"^search"):
        krptt.eigsh(chain()[0], **options)
