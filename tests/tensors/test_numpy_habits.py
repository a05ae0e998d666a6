"""What users of NumPy write, against NumPy itself."""

import pickle

import numpy as np
import pytest
import scipy.sparse
from support import DTYPES, eps, gaussian, random_cores, train

import krptt
from krptt import KroneckerOperator, TensorTrain, TTOperator

SHAPE = (3, 4, 2, 5)


def expressions(rng, shape=SHAPE, dtype="float64"):
    x, y = (train(rng, shape, 3, dtype) for _ in range(2))
    A = TTOperator(random_cores(rng, [(n, n) for n in shape], 2, dtype))
    return [x, -3 * x, x - y, x * y, A @ x]


def check(found, truth, dtype="float64"):
    """Also as a pickle, and rounded."""
    for form in (found, pickle.loads(pickle.dumps(found)), krptt.round(found, rng=0)):
        assert (form.shape, form.dtype) == (truth.shape, dtype)
        assert np.linalg.norm(form.to_dense() - truth) <= 2e3 * eps(dtype) * np.linalg.norm(truth)


def test_transposes(rng):
    for x in expressions(rng):
        check(np.transpose(x), x.to_dense().T)
        check(np.transpose(x, (2, 0, -1, 1)), np.transpose(x.to_dense(), (2, 0, -1, 1)))
        check(np.transpose(x, axes=[1, 0, 2, 3]), x.to_dense().swapaxes(0, 1))
    check(x.evaluate().transpose(1, 0, 3, 2), x.to_dense().transpose(1, 0, 3, 2))
    with pytest.raises(ValueError, match="each of the 4 modes"):
        x.evaluate().transpose(1, 0)


@pytest.mark.parametrize("dtype", DTYPES)
def test_a_list_among_any_other_indices(rng, dtype):
    for x in expressions(rng, dtype=dtype):
        for _ in range(12):
            choices = [[slice(None), slice(None, None, -2), int(rng.integers(n))] for n in SHAPE]
            index, k = [row[rng.integers(3)] for row in choices], rng.integers(len(SHAPE))
            rows = rng.integers(-SHAPE[k], SHAPE[k], rng.integers(1, 7))
            index[k] = [rows, rows.tolist(), np.isin(range(SHAPE[k]), rows % SHAPE[k])][k % 3]
            for item in (None, ...):
                if rng.random() < 0.4:
                    index.insert(rng.integers(len(index) + 1), item)
            check(x[tuple(index)], x.to_dense()[tuple(index)], dtype)
        check(x[[2, 2, 0]], x.to_dense()[[2, 2, 0]], dtype)


def test_a_later_change_of_the_list_does_not_show(rng):
    x, rows = expressions(rng)[3], np.array([0, 2])
    picked, rows[:] = x[:, rows], 1
    check(picked, x.to_dense()[:, [0, 2]])


@pytest.mark.parametrize(
    ("index", "kind", "text"),
    [
        (([0], [1]), TypeError, "only one list"),
        ((0, [4]), IndexError, "index 4 is out of range for mode 1"),
        ([-4], IndexError, "index -4 is out of range for mode 0"),
        ([], IndexError, "leaves nothing"),
        ([False] * 3, IndexError, "leaves nothing"),
        ([True, False], IndexError, "mask has 2 entries"),
        ([0.5], TypeError, "vector of integers"),
        ([[0, 1]], TypeError, "vector of integers"),
    ],
)
def test_bad_lists(index, kind, text):
    with pytest.raises(kind, match=text):
        TensorTrain.ones(SHAPE)[index]


@pytest.mark.parametrize("dtype", DTYPES)
def test_modes_of_size_one_broadcast(rng, dtype):
    pairs = expressions(rng, (3, 1, 1, 5), dtype), expressions(rng, (1, 4, 2, 5), dtype)[::-1]
    for x, y in zip(*pairs, strict=True):
        a, b = x.to_dense(), y.to_dense()
        check(x * y, a * b, dtype)
        check(y - x, b - a, dtype)
        check(x[..., 0][..., None] + y, a[..., :1] + b, dtype)
    with pytest.raises(ValueError, match="mode 3 has sizes 5 and 4"):
        x * x[..., :4]
    with pytest.raises(ValueError, match="4 modes against 3"):
        x * x[0]


def test_a_field_broadcasts_over_many_bits():
    field, f = krptt.qtt.grid(40), TensorTrain.ones([2] * 100)
    product = krptt.round(field[(..., *[None] * 60)] * f, rtol=1e-10, rng=0)
    assert product.mean() == pytest.approx(0.5)
    assert max(product.ranks) == 2


@pytest.mark.parametrize("axis", [0, 1, -1])
@pytest.mark.parametrize("dtype", DTYPES)
def test_concatenation(rng, axis, dtype):
    shapes = [np.where(np.arange(4) == axis % 4, n, SHAPE).tolist() for n in (1, 3, 2)]
    for kind, parts in enumerate(zip(*(expressions(rng, s, dtype) for s in shapes), strict=True)):
        joined = np.concatenate(parts, axis=axis)
        check(joined, np.concatenate([part.to_dense() for part in parts], axis), dtype)
        assert isinstance(joined, TensorTrain) == (kind < 2)
    check(np.concatenate(parts[:1]), parts[0].to_dense(), dtype)


def test_bad_concatenations():
    x = TensorTrain.ones((2, 3))
    with pytest.raises(ValueError, match="mode 1 has sizes 3 and 1"):
        np.concatenate([x, x[:, :1]])
    with pytest.raises(TypeError, match=r"arrays\[1\].*from_dense"):
        np.concatenate([x, np.ones((2, 3))])
    with pytest.raises(TypeError, match="axis must be an integer"):
        np.concatenate([x, x], axis=None)
    with pytest.raises(ValueError, match="axis must be less"):
        np.concatenate([x, x], 2)


@pytest.mark.parametrize("power", [0, 1, 2, 5, np.int32(6)])
def test_powers_of_operators(rng, power):
    A = TTOperator(random_cores(rng, [(3, 3), (2, 2)], 2, "complex128"))
    K = KroneckerOperator([{0: scipy.sparse.csr_array(gaussian(rng, (3, 3)))}], shape=(3, 2))
    x = train(rng, (3, 2), 2)
    for B in (A, K, A - K @ A):
        truth = np.linalg.matrix_power(B.to_dense(), power)
        for C in (B**power, np.linalg.matrix_power(B, power), np.transpose(B.T**power)):
            assert C.dtype == B.dtype
            np.testing.assert_allclose(C.to_dense(), truth, atol=1e-12 * abs(truth).max())
        check(B**power @ x, (truth @ x.to_dense().ravel()).reshape(3, 2), B.dtype)
    free = KroneckerOperator([[2 * np.eye(3), None]])
    check(free**power @ x, 2.0**power * x.to_dense())


def test_bad_powers():
    A = TTOperator.eye([2, 2])
    for power in (-1, 0.5, 1j, np.nan):
        with pytest.raises(ValueError, match="whole number"):
            A**power
    with pytest.raises(ValueError, match="mode 0 has sizes 2 and 3"):
        TTOperator([np.ones((1, 2, 3, 1))]) ** 2
    with pytest.raises(MemoryError, match="lower powers"):
        A**10**15
    with pytest.raises(TypeError, match="no array"):
        np.power(A, 2)  # which would be entrywise
