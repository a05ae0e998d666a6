import copy
import pickle

import numpy as np
import pytest
from support import DTYPES, decaying_cores, dense, eps, error, gaussian, random_cores, train

import krptt
from benchmarks import reference as ref
from krptt import TensorTrain


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("shape", [(5,), (3, 4), (2, 1, 4, 3, 2)])
def test_values_match_numpy(rng, dtype, shape):
    cores = random_cores(rng, shape, 3, dtype)
    x, truth, tol = TensorTrain(cores), dense(cores), 20 * eps(dtype)
    assert (x.shape, x.ndim, x.dtype) == (shape, len(shape), dtype)
    assert x.ranks == (1, *[3] * (len(shape) - 1), 1)
    assert x.nbytes == sum(core.nbytes for core in cores)
    np.testing.assert_allclose(x.to_dense(), truth, atol=tol)
    np.testing.assert_allclose(dense(x.conj()), truth.conj(), atol=tol)
    indices = rng.integers(np.negative(shape), shape, (50, len(shape)))
    np.testing.assert_allclose(x.entries(indices), truth[tuple(indices.T)], atol=tol)
    assert x[tuple(indices[0])] == pytest.approx(truth[tuple(indices[0])], abs=tol)
    assert x.entries(np.empty((0, len(shape)), int)).shape == (0,)


def test_accepted_forms_of_cores():
    assert TensorTrain([[[1, 2], [3, 4]], [[1, 0, 0], [0, 1, 0]]]).to_dense()[1].tolist() == [
        3,
        4,
        0,
    ]
    for single in ([1, 2], [[1, 2]], [[1], [2]], [[[1], [2]]]):
        assert TensorTrain([single]).to_dense().tolist() == [1, 2]
    for given, kept in [("uint8", "d"), ("bool", "d"), ("float16", "f"), (">c8", "F")]:
        assert TensorTrain([np.ones(2, given)]).dtype == np.dtype(kept)
    mixed = TensorTrain(np.ones((1, 2, 1), dtype) for dtype in ("complex64", "float64"))
    assert {core.dtype for core in mixed.cores} == {np.dtype(complex)}


def test_is_immutable_and_does_not_copy(rng):
    cores = random_cores(rng, (3, 4), 2)
    x = TensorTrain(cores)
    assert all(map(np.shares_memory, cores, x.cores))
    assert cores[0].flags.writeable
    with pytest.raises(ValueError, match="read-only"):
        x.cores[0][0] = 1
    for name in ("cores", "shape", "other"):
        with pytest.raises(AttributeError):
            setattr(x, name, ())


def test_pickles_and_prints(rng):
    x = train(rng, (3, 4, 5), 2, "complex64")
    for clone in (pickle.loads(pickle.dumps(x)), copy.deepcopy(x)):
        assert all(map(np.array_equal, x.cores, clone.cores))
        assert not clone.cores[0].flags.writeable
    assert error(krptt.round(pickle.loads(pickle.dumps(2 * x)) + x), 3 * dense(x)) < 1e-5
    assert len(repr(TensorTrain.ones([2] * 1000))) < 120
    assert "up to 7" in repr(TensorTrain.random([2] * 21, [1] * 10 + [7] + [1] * 9, rng=0))


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("center", [0, 2, -1])
def test_orthogonalize(rng, dtype, center):
    x = train(rng, (2, 5, 6, 3), [4, 7, 5], dtype)
    y = x.orthogonalize(center)
    assert error(y, dense(x)) < 50 * eps(dtype)
    for k, core in enumerate(y.cores):
        if k != center % 4:
            q = core.reshape(-1, core.shape[2]) if k < center % 4 else core.reshape(len(core), -1).T
            np.testing.assert_allclose(q.conj().T @ q, np.eye(q.shape[1]), atol=20 * eps(dtype))


@pytest.mark.parametrize("dtype", DTYPES)
def test_from_dense(rng, dtype):
    cores = decaying_cores(rng, (6, 7, 5, 6), 2, dtype)
    truth = dense(cores).astype(dtype)
    before = truth.copy()
    y = TensorTrain.from_dense(truth, rtol=1e-2)
    assert y.dtype == dtype
    assert error(y, truth) <= 1e-2
    assert ref.size(y.cores) <= ref.size(ref.round_classical(cores, 1e-2))
    assert TensorTrain.from_dense(truth).ranks == (1, 6, 12, 6, 1)
    assert TensorTrain.from_dense(truth, max_rank=[2, 3, 1]).ranks == (1, 2, 3, 1, 1)
    with pytest.warns(krptt.AccuracyWarning):
        TensorTrain.from_dense(truth, rtol=1e-4, max_rank=1)
    assert np.array_equal(truth, before)
    for array in (
        gaussian(rng, 5, dtype),
        np.zeros((2, 3), dtype),
        1e30 * gaussian(rng, (4, 3), dtype),
    ):
        back = TensorTrain.from_dense(array).to_dense()
        assert np.abs(back - array).max() <= 50 * eps(dtype) * np.abs(array).max()


def test_constructors(rng):
    assert not TensorTrain.zeros((2, 3)).to_dense().any()
    assert TensorTrain.ones((2, 3), dtype="F").to_dense().tolist() == [[1] * 3] * 2
    for ranks in ([2, 4], (1, 2, 4, 1), np.array([2, 4])):
        assert TensorTrain.random((3, 3, 3), ranks, rng=1).ranks == (1, 2, 4, 1)
    for dtype in ("float32", "complex128"):
        draws = [dense(TensorTrain.random((5, 6, 7), 4, dtype=dtype, rng=rng)) for _ in range(200)]
        assert np.mean([np.linalg.norm(draw) ** 2 for draw in draws]) == pytest.approx(1, abs=0.15)


def test_entries_of_a_train_whose_partial_products_overflow():
    x = TensorTrain([np.full((1, 2, 1), value) for value in (1e200, 1e200, 1e-200, 3e-200)])
    assert x[0, 1, 0, 1] == pytest.approx(3)
    np.testing.assert_allclose(x.to_dense(), 3)


def test_show_config(capsys):
    krptt.show_config()
    assert "BLAS back end" in capsys.readouterr().out
