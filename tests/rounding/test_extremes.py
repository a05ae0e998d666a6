"""Inputs that are long, badly scaled, zero or cancelling."""

import math

import numpy as np
import pytest
from support import ALL_METHODS, METHODS, decaying_cores, dense, eps, error, random_cores, train

import krptt
from benchmarks import reference as ref
from krptt import TensorTrain


@pytest.mark.parametrize("options", [{"rtol": 1e-10}, {"max_rank": 3}, {}])
@pytest.mark.parametrize("method", ALL_METHODS)
@pytest.mark.slow
def test_ones_added_again_and_again(rng, method, options):
    x = TensorTrain.ones([10] * 400)
    for _ in range(5):
        x = krptt.round(x + x, method=method, rng=rng, **options)
        assert set(x.ranks) == {1}
    assert x[(3,) * 400] == pytest.approx(32, rel=1e-11)


@pytest.mark.parametrize(
    ("d", "factor"), [(1000, 30.0), (1000, 0.03), pytest.param(5000, 0.3, marks=pytest.mark.slow)]
)
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.slow
def test_norm_beyond_the_floating_point_range(rng, method, d, factor):
    def unit_terms():
        cores = random_cores(rng, [2] * d, 1)
        return [factor * core / np.linalg.norm(core) for core in cores]

    first, second = unit_terms(), unit_terms()
    exact = ref.add([ref.scaled(first, 2), second])
    x = TensorTrain(ref.add([first, second, first]))
    assert krptt.log_norm(x) == pytest.approx(d * math.log(factor) + math.log(5) / 2, abs=1e-9)
    options = {"rtol": 1e-8} if factor > 0.1 else {"max_rank": 2}
    y = krptt.round(x, method=method, rng=rng, **options)
    assert max(y.ranks) == 2
    assert ref.relative_error(exact, y.cores) < 1e-10


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("options", [{"rtol": 1e-2}, {"max_rank": 1}])
@pytest.mark.parametrize("method", ALL_METHODS[1:])
@pytest.mark.slow
def test_sketches_of_long_trains_stay_in_range(rng, method, options, dtype):
    cores = [10 * core for core in random_cores(rng, [3] * 1500, 1, dtype)]
    x = TensorTrain(cores)
    y = krptt.round(x + x, method=method, rng=rng, **options)
    assert set(y.ranks) == {1}
    assert ref.relative_error(ref.scaled(cores, 2), y.cores) < 2000 * eps(dtype)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.slow
def test_truncation_that_loses_almost_everything(rng, method):
    x = train(rng, [4] * 2000, 6)
    y, info = krptt.round(x, max_rank=2, method=method, rng=rng, full_output=True)
    assert -math.inf < krptt.log_norm(y) < krptt.log_norm(x) - 100
    assert info.error == pytest.approx(1, abs=0.01)


def scalings(big):
    return [(big, 1, 1, 1), (1, 1, 1 / big, 1), (1 / big, 1, 1, big), (big, big, 1 / big, 1 / big),
            (1 / big, 1 / big, big, big), (big,) * 4, (1 / big,) * 4]  # fmt: skip


@pytest.mark.parametrize(
    ("dtype", "big"), [("float64", 1e200), ("complex128", 1e300), ("float32", 1e30)]
)
@pytest.mark.parametrize("method", ALL_METHODS)
def test_scaled_cores_give_the_same_ranks(rng, method, dtype, big):
    cores = ref.add([random_cores(rng, (6, 7, 6, 5), 3, dtype)] * 2)
    for factors in scalings(big):
        x = TensorTrain([core * factor for core, factor in zip(cores, factors, strict=True)])
        log_factor = sum(map(math.log, factors))
        assert krptt.log_norm(x) == pytest.approx(ref.log_norm(cores) + log_factor, abs=1e-5)
        y = krptt.round(x, rtol=1e-4, method=method, rng=rng)
        assert y.ranks == (1, 3, 3, 3, 1)
        assert ref.relative_error(x.cores, y.cores) < 1e-4


@pytest.mark.parametrize("method", METHODS)
def test_scale_does_not_move_a_truncation(rng, method):
    x = TensorTrain(decaying_cores(rng, (8,) * 4, 4, terms=9))
    ranks = {krptt.round(s * x, rtol=1e-3, method=method, rng=3).ranks for s in (1, 1e200, 1e-200)}
    assert len(ranks) == 1


@pytest.mark.parametrize(("dtype", "big"), [("float64", 1e250), ("float32", 1e30)])
@pytest.mark.parametrize("formed", [False, True])
@pytest.mark.parametrize("method", METHODS)
def test_terms_in_opposite_gauges(rng, method, formed, dtype, big):
    a, b = (random_cores(rng, (4, 5, 4), 2, dtype) for _ in range(2))
    terms = [[a[0] * big, a[1], a[2] / big], [b[0] / big, b[1], b[2] * big]]
    x = TensorTrain(ref.add(terms)) if formed else sum(map(TensorTrain, terms))
    truth = dense(a) + dense(b)
    assert error(krptt.round(x, rtol=1e-4, method=method, rng=rng), truth) < 1e-4
    assert np.linalg.norm(x.to_dense() - truth) < 1e-5
    assert krptt.vdot(x, x) == pytest.approx(np.sum(truth**2), rel=1e-4)


@pytest.mark.parametrize("method", ["svd", "krp"])
@pytest.mark.slow
def test_long_formed_sum_whose_terms_drift_apart(rng, method):
    d = 1600
    a = [np.full((1, 2, 1), 0.5**0.5 * (4.0 if k < d // 2 else 0.25)) for k in range(d)]
    b = [np.full((3, 2, 3), 0.5**0.5 / 3) * [[1], [-1]] for _ in range(d)]
    b[0], b[-1] = b[0][:1], 3 * b[-1][:, :, :1]
    x = TensorTrain(ref.add([a, b]))
    assert krptt.norm(x) == pytest.approx(math.sqrt(2))
    y = krptt.round(x, rtol=1e-8, method=method, rng=rng)
    assert max(y.ranks) == 2
    assert ref.norm(a, b, ref.scaled(y.cores, -1)) < 1e-8


@pytest.mark.parametrize("options", [{"rtol": 1e-8}, {"max_rank": 2}, {}])
@pytest.mark.parametrize("method", ALL_METHODS)
def test_the_zero_train(rng, method, options):
    wide = random_cores(rng, (3, 4, 5), 30)
    for x in (
        TensorTrain.zeros((3, 4, 5)),
        0 * TensorTrain(wide),
        TensorTrain([*wide[:2], 0 * wide[2]]),
    ):
        y, info = krptt.round(x, method=method, rng=rng, full_output=True, **options)
        assert y.ranks == (1, 1, 1, 1)
        assert not dense(y).any()
        assert (info.norm, info.error, info.converged) == (0, 0, True)
        assert (krptt.norm(x), krptt.log_norm(x)) == (0, -math.inf)


@pytest.mark.parametrize("formed", [False, True])
@pytest.mark.parametrize("method", ALL_METHODS)
def test_zero_plus_a_complex_train(rng, method, formed):
    x = train(rng, (11, 6, 5, 12), 10, "complex128")
    total = TensorTrain.zeros(x.shape) + 1e-250 * x
    y = krptt.round(total.evaluate() if formed else total, rtol=1e-10, method=method, rng=rng)
    assert y.ranks == x.ranks
    assert error((1e250 * y).evaluate(), dense(x)) < 1e-10


@pytest.mark.parametrize("method", ["svd", "krp"])
def test_a_dead_term_cannot_overflow_a_long_train(rng, method):
    dead = [*[np.full((1, 2, 1), 8.0)] * 1199, np.zeros((1, 2, 1))]
    live = [np.full((1, 2, 1), 0.5**0.5)] * 1200
    y = krptt.round(TensorTrain(ref.add([dead, live])), rtol=1e-8, method=method, rng=rng)
    assert ref.relative_error(live, y.cores) < 1e-10


@pytest.mark.parametrize("dtype", ["float32", "complex128"])
@pytest.mark.parametrize("form", ["lazy", "formed", "behind a mode"])
@pytest.mark.parametrize("method", ALL_METHODS)
def test_x_minus_x(rng, method, form, dtype):
    x = train(rng, (6,) * 4, 12, dtype)
    difference = x - x.orthogonalize(2)
    if form != "lazy":
        difference = difference.evaluate()
    if form == "behind a mode":
        first = random_cores(rng, (5, 5), 3, dtype)
        difference = TensorTrain([*first, *difference.cores])
    with pytest.warns(krptt.AccuracyWarning, match="round-off"):
        y, info = krptt.round(difference, rtol=1e-3, method=method, rng=rng, full_output=True)
    assert not info.converged
    assert set(y.ranks) == {1}
    assert np.linalg.norm(dense(y)) < 100 * eps(dtype)
    assert set(krptt.round(difference, atol=1e-3, method=method, rng=rng).ranks) == {1}


@pytest.mark.parametrize("method", METHODS)
def test_cancellation_keeps_what_stands_above_round_off(rng, method):
    x, small = train(rng, (6,) * 5, 20), train(rng, (6,) * 5, 2)
    difference = (x + 1e-10 * small).evaluate().orthogonalize(0) - x
    with pytest.warns(krptt.AccuracyWarning, match="cancellation"):
        y = krptt.round(difference, rtol=1e-10, method=method, rng=rng)
    assert y.ranks == small.ranks
    assert error(y, 1e-10 * dense(small)) < 1e-3
    assert krptt.round(difference, rtol=1e-2, method=method, rng=rng).ranks == small.ranks


@pytest.mark.parametrize(("dtype", "tiny"), [("float64", 2.0**-1070), ("float32", 2.0**-145)])
@pytest.mark.parametrize("method", ALL_METHODS)
def test_subnormal_cores_and_zero_slices(rng, method, dtype, tiny):
    cores = [rng.integers(1, 9, s).astype(dtype) for s in [(1, 5, 3), (3, 6, 3), (3, 5, 1)]]
    cores[1][:, 2] = cores[1][0] = cores[2][1] = 0
    x = TensorTrain([cores[0], cores[1] * np.dtype(dtype).type(tiny), cores[2]])
    y = krptt.round(x + x, rtol=1e-4, method=method, rng=rng)
    assert max(y.ranks) <= 2
    assert error((y / tiny).evaluate(), 2 * dense(cores)) < 1e-4


def test_results_that_no_cores_can_hold():
    x = TensorTrain([[1e300, 1.0]])
    with pytest.raises(OverflowError, match="too large"):
        krptt.round(1e300 * x)
    with pytest.warns(krptt.AccuracyWarning):
        krptt.round(1e-300 * (1e-320 * x), rtol=1e-8)


@pytest.mark.parametrize(
    "method", [krptt.KRP(oversample=0), krptt.RandOrth(oversample=0), krptt.PublishedKRP()]
)
@pytest.mark.parametrize("structured", [False, True])
def test_rank_deficient_sketches_give_orthonormal_bases(rng, method, structured):
    low = TensorTrain.ones((9,) * 4) if structured else train(rng, (9,) * 4, 2)
    y = krptt.round(sum([low] * 20).evaluate(), max_rank=8, method=method, rng=rng)
    assert y.ranks == (1, 8, 8, 8, 1)
    for core in y.cores[:-1]:
        basis = core.reshape(-1, 8)
        assert np.abs(basis.T @ basis - np.eye(8)).max() < 1e-14
    assert error(y, 20 * dense(low)) < 1e-12
