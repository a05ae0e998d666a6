"""`from_dense` on arrays that are large enough for its single pass, and on data that is sliced."""

import tracemalloc

import numpy as np
import pytest
from support import dense, dense_matrix, random_cores

from krptt import TensorTrain, TTOperator
from krptt._contraction.dense.row_space import by_row_space
from krptt._contraction.dense.tt_svd import decompose

SHAPES = [(2,) * 18, (64, 64, 128), (30, 1, 7, 40, 5, 8), (700, 600)]


def smooth(shape, dtype):
    x = np.linspace(0, 1, np.prod(shape))
    wave = np.exp(90j * x * x) if np.dtype(dtype).kind == "c" else np.sin(90 * x * x)
    return (wave + 1 / (1.05 - x)).astype(dtype).reshape(shape)


def distance(x, a):
    return np.linalg.norm(dense(x) - a.astype(complex)) / np.linalg.norm(a.astype(complex))


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(("dtype", "rtol"), [("f", 1e-3), ("F", 1e-3), ("d", 1e-10), ("D", 1e-5)])
def test_one_pass_is_as_small_as_tt_svd_and_knows_its_error(shape, dtype, rtol):
    a = smooth(shape, dtype)
    found, plain = by_row_space(a, a.dtype, rtol, 0.0, None), decompose(a.copy(), shape, rtol)
    error = distance(TensorTrain(found.cores), a)
    assert error - 10 * np.finfo(dtype).eps <= found.error <= min(rtol, error + 0.02 * rtol)
    assert np.linalg.norm(found.bond_errors) == pytest.approx(found.error, rel=1e-2)
    assert found.norm == pytest.approx(np.linalg.norm(a.astype(complex)), rel=1e-5)
    assert TensorTrain(found.cores).nbytes <= 1.1 * TensorTrain(plain.cores).nbytes


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("scale", [1.0, 1e-250, 1e250])
@pytest.mark.parametrize("height", [1e-3, 1.0, 1e40])
def test_entries_that_no_sampled_row_shows(rng, order, scale, height):
    a = smooth((64, 64, 128), "d")
    a[tuple(rng.integers(64, size=(3, 3)))] += height
    x = TensorTrain.from_dense(np.asarray(scale * a, order=order), rtol=1e-9)
    assert distance(x / scale, a) <= 1e-9


@pytest.mark.parametrize("goal", [{}, {"atol": 1e-3}, {"max_rank": 3}, {"rtol": 1e-14}])
@pytest.mark.parametrize("noise", [0.0, 1e-3])
def test_other_goals(rng, goal, noise):
    a = dense(random_cores(rng, (8,) * 6, 4))
    a = a / a.std() + noise * (rng.random(a.shape) < 1e-4)
    x, info = TensorTrain.from_dense(a, full_output=True, **goal)
    assert info.converged
    assert info.error == pytest.approx(distance(x, a), rel=0.02, abs=3e-14)
    assert info.error * info.norm <= goal.get("atol", np.inf)
    assert noise or max(x.ranks) == goal.get("max_rank", 4)


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_late_entry_that_is_not_finite(value):
    a = smooth((64, 64, 128), "d")
    a[-1, -2, 5] = value
    for data in a, Dataset(a):
        with pytest.raises(ValueError, match="a contains NaN or infinity"):
            TensorTrain.from_dense(data, rtol=1e-6)


class Dataset:
    """It has only what `from_dense` may rely on, and notes the largest piece that was read."""

    def __init__(self, array):
        self.array, self.shape, self.dtype, self.most = array, array.shape, array.dtype, 0

    def __getitem__(self, index):
        assert all(isinstance(part, slice) for part in np.index_exp[index])
        self.most = max(self.most, self.array[index].size)
        return self.array[index].copy()


@pytest.mark.parametrize("shape", [*SHAPES[:3], (4096, 8, 8), (5, 6), (9,)])
@pytest.mark.parametrize("dtype", ["i2", "F"])
def test_anything_with_slices(shape, dtype):
    data = Dataset((1000 * smooth(shape, "D" if dtype == "F" else "d")).astype(dtype))
    assert distance(TensorTrain.from_dense(data, rtol=1e-3), data.array) <= 1e-3
    assert data.most <= max(data.array.size / 10, 30)


@pytest.mark.parametrize(
    ("outputs", "inputs"), [([3, 4, 1, 8, 8], [2, 4, 1, 8, 8]), ([3, 2], [1, 5]), ([1], [1])]
)
def test_an_operator_from_slices(outputs, inputs):
    shape = np.prod(outputs), np.prod(inputs)
    data = Dataset(np.eye(*shape, k=3) - 2 * np.tri(*shape))
    A = TTOperator.from_dense(data, outputs, inputs)
    np.testing.assert_allclose(dense_matrix(A), data.array, atol=1e-10)
    assert data.most <= max(data.array.size / 10, 30)


def test_an_hdf5_dataset_is_not_loaded_whole(tmp_path):
    h5py, a = pytest.importorskip("h5py"), smooth((64, 64, 64, 16), "f")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["a"] = a
        tracemalloc.start()
        x, peak = TensorTrain.from_dense(file["a"], rtol=1e-3), tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert distance(x, a) <= 1e-3
    assert peak < a.nbytes / 2


@pytest.mark.parametrize(
    ("change", "error", "text"),
    [
        ({"shape": (4, 5)}, ValueError, "a slice of a must have shape"),
        ({"array": np.ones((4, 4), complex)}, ValueError, "a slice of a must have .* float64"),
        ({"array": np.ma.masked_equal(np.eye(4), 1)}, ValueError, "a has masked entries"),
        ({"dtype": "U3"}, TypeError, "a must be numeric"),
        ({"shape": (4, 0)}, ValueError, "a needs at least one axis and one entry"),
    ],
)
def test_bad_datasets(change, error, text):
    data = Dataset(np.ones((4, 4)))
    vars(data).update(change)
    with pytest.raises(error, match=text):
        TensorTrain.from_dense(data)
