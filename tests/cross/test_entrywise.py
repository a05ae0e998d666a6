"""Entrywise products from samples, and `entrywise`, against dense NumPy."""

import logging

import numpy as np
import pytest
from support import DTYPES, decaying_cores, dense, eps, error, random_cores, train

import krptt
from benchmarks import reference as ref
from benchmarks.inputs import physics
from benchmarks.studies import entrywise as study
from krptt import KroneckerOperator, TensorTrain, TTOperator
from krptt._rounding.randomized import sampled
from krptt._sampling.sides import drawn

SHAPE = (5, 6, 1, 7, 4, 6)


def pair(rng, dtype="float64"):
    return [TensorTrain(decaying_cores(rng, SHAPE, 2, dtype, terms=4, ratio=0.1)) for _ in "uv"]


@pytest.mark.parametrize(("kind", "family"), [(k, f) for k in study.KINDS for f in study.KINDS[k]])
@pytest.mark.slow
def test_study_slice(kind, family):
    assert not study.failures(kind, study.run_case(kind, family, 0, seed=1, seeds=2))


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("form", ["u v", "u u", "step", "sums", "cube", "modulus", "kronecker"])
@pytest.mark.slow
def test_products_in_expressions(rng, threads, dtype, form):
    u, v = pair(rng, dtype)
    D = TTOperator(random_cores(rng, [(n, n) for n in SHAPE], 2, dtype))
    K = KroneckerOperator([[rng.standard_normal((n, n)).astype(dtype) for n in SHAPE]])
    x = {
        "u v": lambda: u * v,
        "u u": lambda: u * u,
        "step": lambda: u + 30 * (u * (D @ u)) - v,
        "sums": lambda: (u + 2 * v) * (u - 0.01),
        "cube": lambda: u**2 * v,
        "modulus": lambda: (u.conj() * u).real + v.real * v.imag,
        "kronecker": lambda: (K @ u) * (K @ v) + 0 * (u * v),
    }[form]()
    truth, rtol = x.to_dense(), 1e-2 if eps(dtype) > 1e-10 else 1e-7
    y, info = krptt.round(x, rtol=rtol, method=study.BY_SAMPLES, rng=1, full_output=True)
    assert (info.method, info.converged, y.dtype) == ("sampled", True, x.dtype)
    assert error(y, truth) <= rtol
    assert error(y, truth) / 2 - 100 * eps(dtype) <= info.error <= rtol
    assert info.norm == pytest.approx(np.linalg.norm(truth), rel=rtol)
    assert ref.size(y.cores) <= 1.1 * ref.size(study.compressed(truth, rtol))
    assert all(
        map(
            np.array_equal, y.cores, krptt.round(x, rtol=rtol, method=study.BY_SAMPLES, rng=1).cores
        )
    )


@pytest.mark.parametrize("rtol", [None, 1e-12])
def test_a_product_at_a_cap(rng, recwarn, rtol):
    u, v = (TensorTrain(physics.field(8, 24, seed)) for seed in (0, 1))
    y, info = krptt.round(
        u * v, rtol=rtol, max_rank=24, method=study.BY_SAMPLES, rng=rng, full_output=True
    )
    truth = dense(u) * dense(v)
    best = error(ref.round_classical(ref.hadamard(u.cores, v.cores), max_rank=24), truth)
    assert (info.method, max(y.ranks), info.converged) == ("sampled", 24, rtol is None)
    assert error(y, truth) <= 1.25 * best
    assert info.error == pytest.approx(error(y, truth), rel=0.3)
    assert len(recwarn) == (rtol is not None)


@pytest.mark.parametrize("checks", [1, sampled.MOST_CHECKS])
def test_the_probe_finds_a_needle_that_no_sample_has(rng, monkeypatch, checks):
    """With one check there is no second try, and another method must take over."""
    monkeypatch.setattr(sampled, "MOST_CHECKS", checks)
    needle = TensorTrain.from_vectors(np.eye(2)[rng.integers(2, size=40)])
    u = (train(rng, [2] * 40, 6) + 1e-5 * needle).evaluate()
    y, info = krptt.round(u * u, rtol=1e-6, method=study.BY_SAMPLES, rng=rng, full_output=True)
    assert ref.relative_error(ref.hadamard(u.cores, u.cores), y.cores) <= 1e-6
    assert (info.method == "sampled") == (checks > 1)


@pytest.mark.slow
def test_products_at_any_scale_and_length(rng):
    u, v = (random_cores(rng, [2] * 300, 2) for _ in "uv")
    exact = ref.hadamard(u, v)
    x = TensorTrain([1e3 * core for core in u]) * TensorTrain([1e-5 * core for core in v])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("krptt._contraction.sketches.probe.lossless_is_cheaper", lambda *_: False)
        y, info = krptt.round(x, rtol=1e-4, method=study.BY_SAMPLES, rng=rng, full_output=True)
    assert info.converged
    assert ref.relative_error(exact, (y * 1e300 * 1e300).cores) <= 1e-4
    zero = krptt.round(
        TensorTrain(u[:9] + u[-1:]) * (0 * TensorTrain(v[:9] + v[-1:])),
        rtol=0.1,
        method=study.BY_SAMPLES,
    )
    assert not dense(zero).any()


def test_auto_samples_only_where_it_pays(rng):
    for rank, method in (8, "gram"), (64, "sampled"):
        u, v = (TensorTrain(physics.field(9, rank, seed)) for seed in (0, 1))
        y, info = krptt.round(u * v, rtol=1e-4, rng=rng, full_output=True)
        assert (info.method == "sampled") == (method == "sampled")
        assert error(y, dense(u) * dense(v)) <= 1e-4


def test_weighted_draws_are_unbiased(rng):
    scores, values = rng.random(40) ** 4 + 0.02, rng.random(40)
    draws = (drawn(scores, 10, rng) for _ in range(4000))
    totals = [values[rows] @ factors[:, 0] ** 2 for rows, factors in draws]
    assert abs(np.mean(totals) - values.sum()) < 5 * np.std(totals) / np.sqrt(4000)


FUNCTIONS = {
    "exponential": lambda a, b: np.exp(20 * a),
    "phase": lambda a, b: np.exp(30j * a.real * b.real + 5j * a.real),
    "modulus": lambda a, b: np.sqrt(1e-2 + abs(a) ** 2 + abs(b) ** 2),
    "root of a negative": lambda a, b: np.emath.sqrt(a.real + 0.01),
    "comparison": lambda a, b: a.real > b.real,
}


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("name", FUNCTIONS)
def test_functions(rng, dtype, name):
    (u, v), f, rtol = pair(rng, dtype), FUNCTIONS[name], 1e-3 if eps(dtype) > 1e-10 else 1e-8
    truth = f(dense(u), dense(v)) + 0.0
    y, info = krptt.entrywise(f, u, v, rtol=rtol, rng=rng, full_output=True)
    assert (eps(y.dtype), y.dtype.kind) == (eps(dtype), truth.dtype.kind)
    assert (info.method, info.converged) == ("sampled", True)
    assert error(y, truth) <= rtol
    assert error(y, truth) / 2 - 30 * eps(dtype) <= info.error <= rtol
    assert ref.size(y.cores) <= 1.15 * ref.size(study.compressed(truth, rtol))


@pytest.mark.parametrize("shape", [(1,), (50,), (1, 1, 1), (40, 30), (2,) * 12])
def test_any_shape_down_to_round_off(rng, shape):
    u = train(rng, shape, 2)
    y = krptt.entrywise(np.cos, u, rtol=1e-13, rng=rng)
    assert error(y, np.cos(dense(u))) <= 1e-13


def test_expressions_as_inputs_and_the_same_seed(rng):
    u, v = pair(rng)
    inputs = u * v + 1, (u + 1j * v).imag, u
    first, second = (krptt.entrywise(lambda a, b, c: b / a + c, *inputs, rng=4) for _ in "12")
    assert error(first, dense(v) / (dense(u) * dense(v) + 1) + dense(u)) <= 1e-8
    assert all(map(np.array_equal, first.cores, second.cores))


@pytest.mark.parametrize("scale", [1e-280, 1e-30, 1e280])
def test_any_scale(rng, scale):
    u = 1 + pair(rng)[0]
    for f, size in (np.sqrt, scale**0.5), (np.reciprocal, 1 / scale):
        y = krptt.entrywise(f, scale * u, rtol=0, atol=1e-5 * size, rng=rng)
        assert np.linalg.norm((y / size).to_dense() - f(u.to_dense())) <= 1e-5
    for huge in 1e300, 1e-300:
        with pytest.raises(OverflowError, match=r"xs\[0\] has entries near"):
            krptt.entrywise(np.sqrt, u * huge * huge)


@pytest.mark.slow
def test_a_thousand_modes(rng):
    vectors = rng.uniform(0.9, 1.1, (1000, 2))
    y = krptt.entrywise(np.sqrt, TensorTrain.from_vectors(vectors), rng=rng)
    assert set(y.ranks) == {1}
    assert ref.relative_error([v[None, :, None] for v in np.sqrt(vectors)], y.cores) <= 1e-8


def test_a_cap(rng):
    u = pair(rng)[0]
    truth = np.exp(20 * dense(u))
    best = error(TensorTrain.from_dense(truth, max_rank=6), truth)
    with pytest.warns(krptt.AccuracyWarning, match="entrywise.*max_rank") as caught:
        y = krptt.entrywise(lambda a: np.exp(20 * a), u, max_rank=6, rng=rng)
    assert max(y.ranks) == 6
    assert error(y, truth) <= 1.25 * best
    assert caught[0].message.error == pytest.approx(best, rel=0.4)
    krptt.entrywise(lambda a: np.exp(20 * a), u, rtol=None, max_rank=6, rng=rng)


@pytest.mark.parametrize("function", ["entrywise", "cross"])
@pytest.mark.slow
def test_noise_ends_the_search_early(rng, caplog, function):
    """Its exact rank would be 2¹³."""
    x = TensorTrain.ones([2] * 26)

    def f(values):
        return 1 + 1e-3 * rng.standard_normal(len(values))

    with caplog.at_level(logging.INFO), pytest.warns(krptt.AccuracyWarning, match="noisy") as seen:
        y = getattr(krptt, function)(f, x.shape if function == "cross" else x, rng=rng)
    assert max(int(record.getMessage().split()[-1]) for record in caplog.records[1:]) < 400
    assert 5e-4 < seen[0].message.error < 1e-2
    assert krptt.norm(y - x) < 5e-3 * krptt.norm(x)


@pytest.mark.slow
def test_a_kink_ends_the_search_early(rng):
    u = TensorTrain(physics.field(10, 12, 0))
    u = krptt.kron(u, TensorTrain.ones([2] * 4)) + krptt.kron(TensorTrain.ones([2] * 4), u)
    with pytest.warns(krptt.AccuracyWarning, match="irregular"):
        assert max(krptt.entrywise(np.abs, u, rng=rng).ranks) < 500


def test_round_off_is_named_as_the_cause(rng):
    u = pair(rng, "float32")[0]
    with pytest.warns(krptt.AccuracyWarning, match="round-off of float32"):
        y = krptt.entrywise(np.exp, u, rng=rng)
    assert error(y, np.exp(dense(u))) < 1e-5


def test_bad_input(rng):
    x = TensorTrain.from_vectors([[1.0, 2.0], [3.0, -1.0, 5.0]])
    for arguments, kind, message in [
        ((3, x), TypeError, "f must be callable"),
        ((np.exp,), TypeError, "xs is empty"),
        ((np.add, x, np.ones((2, 3))), TypeError, r"xs\[1\] must be a TensorTrain"),
        ((np.add, x, TensorTrain.ones((2, 4))), ValueError, "shape"),
        ((np.sum, x), ValueError, "f must keep the shape"),
        ((lambda a, b: 1 / (a + 2), x, 2 * x), ValueError, r"index \(1, 1\).*-2.0, -4.0"),
        ((np.exp, TensorTrain([[1, np.nan]])), ValueError, r"core 0 of xs\[0\] contains NaN"),
    ]:
        with pytest.raises(kind, match=message):
            krptt.entrywise(*arguments)


def test_refusals_name_what_to_use(rng):
    x = train(rng, (2, 3), 2)
    for call in np.exp, lambda x: 1 / x, lambda x: np.float64(1) / x, lambda x: x / x:
        with pytest.raises(TypeError, match=r"krptt\.entrywise"):
            call(x)
    with pytest.raises(ValueError, match=r"krptt\.entrywise"):
        x**0.5
    with pytest.raises(TypeError, match=r"krptt\.vdot"):
        np.vdot(x, x)
    with pytest.raises(TypeError, match=r"krptt\.norm"):
        np.linalg.norm(x)


@pytest.mark.slow
def test_an_error_in_one_rare_configuration_of_a_wave_function():
    runs = study.run_case("functions", "wave functions", 1, 0, 2)
    assert all(run.excess <= 1 for run in runs)
