import math

import numpy as np
import pytest
from support import DTYPES, dense, eps, random_cores, train

import krptt
from benchmarks import reference as ref
from krptt import TensorTrain
from krptt._contraction.sketches import probe
from krptt._contraction.sketches.families import ShiftedKhatriRao
from krptt._tensors.lowering.front import source_of


@pytest.mark.parametrize("first", DTYPES)
@pytest.mark.parametrize("second", DTYPES)
@pytest.mark.parametrize("shape", [(6,), (4, 1, 9, 5)])
def test_norm_and_vdot_match_numpy(rng, first, second, shape):
    x, y = train(rng, shape, 5, first), train(rng, shape, 3, second)
    assert krptt.norm(x) == pytest.approx(np.linalg.norm(dense(x)), rel=20 * eps(first))
    assert krptt.log_norm(x) == pytest.approx(
        math.log(np.linalg.norm(dense(x))), abs=20 * eps(first)
    )
    value, dtype = krptt.vdot(x, y), np.promote_types(first, second)
    assert type(value) is (complex if dtype.kind == "c" else float)
    assert value == pytest.approx(np.vdot(dense(x), dense(y)), abs=20 * eps(dtype))


def test_norm_of_a_difference_is_accurate_to_eps(rng):
    x, small = train(rng, (8,) * 6, 20), train(rng, (8,) * 6, 2)
    y = (x + 1e-13 * small).evaluate().orthogonalize(3)
    assert krptt.norm(y - x) == pytest.approx(1e-13 * ref.norm(small.cores), abs=5e-15)


def test_values_beyond_the_range():
    big = TensorTrain.ones([100] * 400)
    with pytest.warns(RuntimeWarning, match="log_norm"):
        assert krptt.norm(big) == math.inf
    small = TensorTrain([core / 50 for core in big.cores])
    assert krptt.log_norm(small) == pytest.approx(400 * math.log(0.2))
    assert krptt.vdot(big, small) == pytest.approx(2.0**400)


@pytest.mark.parametrize("size", [1e200, 1e-200])
def test_vdot_of_badly_scaled_cores(rng, size):
    a, b = random_cores(rng, (3, 4), 2), random_cores(rng, (3, 4), 3)
    x, y = (TensorTrain([cores[0] * size, cores[1] / size]) for cores in (a, b))
    assert krptt.vdot(x, y) == pytest.approx(np.vdot(dense(a), dense(b)))


def test_vdot_of_orthogonal_states():
    up, down = (TensorTrain([np.eye(2)[i].reshape(1, 2, 1)] * 5) for i in (0, 1))
    assert krptt.vdot(up, down) == 0


@pytest.mark.parametrize(("shape", "rank"), [((20,) * 4, 8), ((2,) * 60, 1), ((3,) * 300, 2)])
@pytest.mark.slow
def test_estimate_norm(rng, shape, rank):
    x = train(rng, shape, rank)
    squares = (
        np.array([krptt.estimate_norm(x, rng=rng) / ref.norm(x.cores) for _ in range(60)]) ** 2
    )
    assert squares.mean() == pytest.approx(1, abs=0.35)
    assert np.median(np.abs(np.sqrt(squares) - 1)) < 0.3
    assert krptt.estimate_norm(x, rng=1) == krptt.estimate_norm(x, rng=1)


def test_the_probe_falls_short_no_more_than_its_safety_factor_allows(rng):
    """On a uniform product state, which has the largest variance."""
    x = TensorTrain([np.full((1, 9, 1), 1 / 3)] * 8)
    source, width = source_of(x, "x", balanced=False), probe.width(x.shape)
    estimates = []
    for _ in range(3000):
        right = source.partial_contractions(
            ShiftedKhatriRao(rng, x.shape, x.dtype, source.team, [width])
        )
        estimates.append(source.norm(right[0]) * 2.0**source.exponent)
    variance = 2 * probe.loads(x.shape)[0] / width
    assert np.mean(np.square(estimates)) == pytest.approx(1, abs=0.08)
    assert 0.7 * variance < np.var(2 * np.log(estimates)) < 1.2 * variance
    assert np.sum(np.array(estimates) * probe.safety_factors(x.shape, width)[0] < 1) <= 12
