"""Modes of many thousands, and arrays too large to copy."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse
from support import dense, dense_matrix, random_cores

import krptt
from krptt import TensorTrain, TTOperator


@pytest.mark.parametrize("dtype", ["float32", "complex64"])
@pytest.mark.slow
def test_long_sums_keep_their_digits(rng, dtype):
    values = (1 + rng.random(1_000_000)).astype(dtype)
    x, exact = TensorTrain.from_vectors([values, np.ones(2, "f")]), values.astype(complex)
    assert x.sum().dtype == dtype
    assert x.sum() == pytest.approx(2 * exact.sum(), rel=1e-6)
    assert (x * x).mean(0)[1] == pytest.approx((exact**2).mean(), rel=1e-6)
    assert x.sum(0, weights=values)[0] == pytest.approx((exact**2).sum(), rel=1e-6)


def test_cross_on_long_modes(rng):
    x = krptt.cross(lambda i: np.sin(i[:, 0] / 1e3 + i[:, 1] / 3e3), [20_000, 30_000], rng=rng)
    indices = rng.integers(20_000, size=(500, 2))
    assert x.ranks == (1, 2, 1)
    np.testing.assert_allclose(x.entries(indices), np.sin(indices @ [1e-3, 1 / 3e3]), atol=1e-6)


def peak_of(call):
    tracemalloc.start()
    result, peak = call(), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return result, peak


@pytest.mark.parametrize(
    "shape", [(128, 128, 128), (2,) * 21, (8192, 1, 16, 16), (16, 1, 64, 2048)]
)
@pytest.mark.parametrize("kind", ["uint8", "strided", "memmap"])
@pytest.mark.slow
def test_from_dense_reads_in_pieces(rng, tmp_path, shape, kind):
    values = dense(random_cores(rng, shape, 2))
    a = np.round(128 + 127 * values / np.abs(values).max()).astype("u1", order="C")
    a = np.asfortranarray(a) if kind == "strided" else a
    if kind == "memmap":
        np.save(tmp_path / "a.npy", 1e200 * a)
        a = np.load(tmp_path / "a.npy", mmap_mode="r")
    x, peak = peak_of(lambda: TensorTrain.from_dense(a, rtol=0.02))
    scale, whole = float(a.max()), TensorTrain.from_dense(np.array(a, float), rtol=0.02)
    assert np.linalg.norm(dense(x / scale) - a / scale) <= 0.02 * np.linalg.norm(a / scale)
    assert x.nbytes <= 1.5 * whole.nbytes
    assert peak <= 2 * a.size


def test_an_operator_from_a_narrow_matrix(rng):
    a = np.eye(1536, 1024, k=3, dtype="i1") - 2 * np.tri(1536, 1024, dtype="i1")
    A, peak = peak_of(lambda: TTOperator.from_dense(a, [3, 8, 1, 8, 8], [2, 8, 1, 8, 8]))
    np.testing.assert_allclose(dense_matrix(A), a, atol=1e-10)
    assert peak <= 3 * a.size


def test_nan_in_a_memory_map(tmp_path):
    a = np.memmap(tmp_path / "a", "f", "w+", shape=(80, 80, 80))
    a[79, 3, 5] = np.nan
    with pytest.raises(ValueError, match="a contains NaN"):
        TensorTrain.from_dense(a)


@pytest.mark.parametrize("options", [{"rtol": 0.2}, {"max_rank": 2}])
def test_from_dense_reports_its_errors(rng, options):
    a = dense(random_cores(rng, (4, 4, 4, 4), 5)).reshape(16, 16)
    for x, info in (
        TensorTrain.from_dense(a.reshape(4, 4, 16), full_output=True, **options),
        TTOperator.from_dense(a, [2, 2, 4], full_output=True, **options),
        TTOperator.from_dense(scipy.sparse.csr_array(a), [2, 2, 4], full_output=True, **options),
    ):
        error = np.linalg.norm(x.to_dense().ravel() - a.ravel()) / np.linalg.norm(a)
        assert (info.converged, len(info.bond_errors)) == (True, 2)
        assert (info.error, np.hypot(*info.bond_errors)) == pytest.approx((error, error), abs=1e-7)
        assert info.norm == pytest.approx(np.linalg.norm(a))


@pytest.mark.parametrize("count", [0, 1, 7, 40_000])
@pytest.mark.parametrize("shape", [(2, 3, 2, 4), (3, 1000, 2)])
@pytest.mark.parametrize("dtype", ["float32", "float64", "complex64", "complex128"])
def test_entries_in_batches(rng, dtype, shape, count):
    """With fewer entries than slices, several slices share a bucket of the sort."""
    x = TensorTrain.random(shape, 3, dtype=dtype, rng=rng)
    cores = [x.cores[0] * 2.0**-30, x.cores[1] * 2.0**50, *x.cores[2:]]
    indices, exact = rng.integers(shape, size=(count, len(shape))), dense(cores)
    found, noise = TensorTrain(cores).entries(indices), 20 * np.finfo(dtype).eps * abs(exact).max()
    np.testing.assert_allclose(found, exact[tuple(indices.T)], rtol=0, atol=noise)
    assert found.dtype == dtype
