"""Sums of many small trains, which pass through each mode as stacks."""

import numpy as np
import pytest
from support import DTYPES, METHODS, dense, eps, error, gaussian, random_cores

import krptt
from benchmarks import reference as ref
from benchmarks.tools.memory import traced
from krptt import TensorTrain
from krptt._kernels import native
from krptt._tensors.lowering.front import source_of


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(("count", "left", "right"), [(300, 1, 1), (70, 2, 3), (3, 4, 200)])
def test_the_kernel(rng, threads, dtype, count, left, right):
    cores = gaussian(rng, (count, right, 5, left), dtype).swapaxes(1, 3)
    block = gaussian(rng, (count * left, 4), dtype).T
    room = np.full((4, 5, count * right + 2), np.nan, dtype)
    native.push_stack(block, cores, room[:, :, 1:-1], 0.5)
    truth = 0.5 * np.einsum("cta,taib->citb", block.reshape(4, count, left), cores)
    np.testing.assert_allclose(room[:, :, 1:-1], truth.reshape(4, 5, -1), atol=50 * eps(dtype))
    assert np.isnan(room[:, :, [0, -1]]).all()
    with pytest.raises(ValueError, match="do not fit"):
        native.push_stack(block, cores, room)


def mixed_sum(rng, shape, dtype):
    """Two kinds in turns, with scales of their own in each core, and terms that fit no stack."""
    trains, truth = [], 0
    for j in range(60):
        cores = ref.scaled(
            random_cores(rng, shape, (1, 2, 1, 2, 1, 3)[j % 6] if j else 7, dtype), 0.8**j
        )
        cores, scale = [core.astype(dtype) for core in cores], 2.0 ** int(rng.integers(-12, 12))
        truth = truth + dense(cores)
        trains.append(TensorTrain([cores[0] / scale, *cores[1:-1], cores[-1] * scale]))
    zero = TensorTrain.zeros(shape, dtype=dtype)
    return sum([*trains, zero, trains[1] * trains[2]]), truth + dense(trains[1]) * dense(trains[2])


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("method", METHODS)
def test_rounding(rng, threads, dtype, method):
    x, truth = mixed_sum(rng, (6, 5, 7, 6, 5), dtype)
    assert len(source_of(x, "x", False).parts) == 5
    y, info = krptt.round(x, rtol=2e-2, method=method, rng=rng, full_output=True)
    assert error(y, truth) <= 2e-2
    assert info.error == pytest.approx(error(y, truth), rel=0.5)
    best = error(ref.round_classical(x.evaluate().cores, max_rank=10), truth)
    assert error(krptt.round(x, max_rank=10, method=method, rng=rng), truth) <= 1.5 * best


@pytest.mark.parametrize("dtype", DTYPES)
def test_norms_overlaps_and_projections(rng, dtype):
    x, truth = mixed_sum(rng, (6, 5, 7, 6), dtype)
    other, close = TensorTrain(random_cores(rng, x.shape, 30, dtype)), 200 * eps(dtype)
    assert krptt.norm(x) == pytest.approx(np.linalg.norm(truth), rel=close)
    assert krptt.vdot(other, x) == pytest.approx(np.vdot(dense(other), truth), abs=close)
    psi = krptt.sweeps.CanonicalTrain(other)
    overlap = np.vdot(psi.local, krptt.sweeps.ProjectedTrain(x, psi).local())
    assert overlap == pytest.approx(np.vdot(dense(other), truth), abs=close)


@pytest.mark.parametrize("scale", [1e-250, 1e250])
def test_terms_of_wild_scales_in_one_stack(rng, scale):
    terms = [ref.scaled(random_cores(rng, (9,) * 4, 2), 0.7**j) for j in range(50)]
    wild = [
        [a * scale, b, c / scale, d] if j % 3 else [a, b, c, d]
        for j, (a, b, c, d) in enumerate(terms)
    ]
    y = krptt.round(sum(map(TensorTrain, wild)), rtol=1e-3, method="krp", rng=rng)
    assert error(y, dense(ref.add(terms))) <= 1e-3


def test_nan_in_one_term_is_named(rng):
    terms = [random_cores(rng, (9,) * 4, 2) for _ in range(50)]
    terms[31][2][0, 0, 0] = np.nan
    with pytest.raises(ValueError, match=r"core 2 of the train at operand 31 .* NaN"):
        krptt.round(sum(map(TensorTrain, terms)), rtol=1e-3, rng=rng)


def test_memory_is_linear_in_the_terms(rng):
    def peak(count):
        centers, points = rng.uniform(-1, 1, (count, 1)), np.linspace(-2, 2, 16)
        factors = [np.exp(-((points - np.sin(k * centers)) ** 2)) for k in range(1, 6)]
        trains = map(TensorTrain.from_vectors, zip(*factors, strict=True))
        x = krptt.linear_combination(trains, np.ones(count))
        return traced(lambda: krptt.round(x, rtol=1e-2, rng=0))[1]

    assert peak(4000) <= 5 * peak(1000)
