"""Bad input names the argument and the cause."""

import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import LinearOperator
from support import ALL_METHODS, random_cores, train

import krptt
from krptt import KroneckerOperator, TensorTrain, TTOperator

ones = np.ones
X = TensorTrain.ones((2, 3, 4))
HUGE = np.broadcast_to(1.0, (2**16, 2**16, 1))


@pytest.mark.parametrize(
    ("cores", "kind", "message"),
    [
        ([], ValueError, "cores is empty"),
        (None, TypeError, "cores must be a sequence"),
        ("abc", TypeError, "cores must be a sequence"),
        (X, TypeError, "cores must be a sequence"),
        ([ones((1, 2, 3)), ones((4, 2, 1))], ValueError, r"cores\[1\] has left rank 4.*rank 3"),
        ([ones((2, 2, 1))], ValueError, r"cores\[0\].*first rank must be 1"),
        ([ones((1, 2, 2))], ValueError, r"cores\[0\].*last rank must be 1"),
        ([ones((1, 2, 0)), ones((0, 2, 1))], ValueError, r"cores\[0\] has a rank of zero"),
        ([ones((1, 0, 1))], ValueError, r"cores\[0\] has a mode of size zero"),
        ([ones((2, 2))] * 3, ValueError, r"cores\[1\] must have shape \(r, n, r'\)"),
        ([ones((2, 1)), [["a"]]], TypeError, r"cores\[1\] must be numeric"),
        ([[None, 1]], TypeError, r"cores\[0\] must be numeric"),
        ([[[1, 2], [3]]], ValueError, r"cores\[0\] is not a rectangular"),
        ([np.ma.masked_equal([1.0, 2.0], 2)], ValueError, r"cores\[0\] has masked"),
        ([HUGE.transpose(2, 1, 0)[:, :1], HUGE], ValueError, r"cores\[1\].*32-bit BLAS"),
    ],
)
def test_bad_cores(cores, kind, message):
    with pytest.raises(kind, match=message):
        TensorTrain(cores)


@pytest.mark.parametrize(
    ("options", "kind", "message"),
    [
        ({"rtol": -1e-3}, ValueError, "rtol must be zero or positive, got -0.001"),
        ({"rtol": np.nan}, ValueError, "rtol.*nan"),
        ({"atol": -1}, ValueError, "atol"),
        ({"atol": np.nan}, ValueError, "atol"),
        ({"rtol": "1e-3"}, TypeError, "rtol must be a real number"),
        ({"rtol": 1j}, TypeError, "rtol must be a real number"),
        ({"max_rank": 0}, ValueError, "max_rank must be at least 1"),
        ({"max_rank": 2.5}, TypeError, "max_rank must be an integer"),
        ({"max_rank": True}, TypeError, "max_rank must be an integer"),
        ({"max_rank": [1, 2, 1]}, ValueError, r"max_rank.*one per inner bond \(2\).*got 3"),
        ({"max_rank": [1, -2]}, ValueError, r"max_rank\[1\]"),
        ({"method": "qr"}, ValueError, "method must be one of 'auto'.*got 'qr'"),
        ({"method": krptt.KRP}, TypeError, "method must be"),
        ({"rng": "seed"}, TypeError, "rng must be"),
        ({"rng": -1}, ValueError, "rng must be"),
    ],
)
def test_bad_options(options, kind, message):
    with pytest.raises(kind, match=message):
        krptt.round(X, **options)


def returns(value):
    return LinearOperator((2, 2), matvec=lambda v: v * value, dtype=float)


@pytest.mark.parametrize(
    ("call", "kind", "message"),
    [
        (lambda: krptt.round([ones((1, 2, 1))]), TypeError, "x must be.*wrap a list"),
        (lambda: krptt.norm(ones(3)), TypeError, "x must be.*from_dense"),
        (lambda: krptt.vdot(X, 1), TypeError, "y must be"),
        (lambda: krptt.KRP(oversample=-1), ValueError, "oversample"),
        (lambda: krptt.PublishedKRP(f_inc=0), ValueError, "f_inc"),
        (lambda: krptt.OrthRand(compress="no"), TypeError, "compress"),
        (lambda: TensorTrain.ones([10] * 30).to_dense(), MemoryError, r"to_dense\(\) needs"),
        (lambda: TensorTrain.ones([1] * 70).to_dense(), ValueError, "at most .* axes"),
        (lambda: (1e300 * (1e300 * X)).to_dense(), OverflowError, "too large for float64"),
        (lambda: X + TensorTrain.ones((2, 3, 5)), ValueError, "mode 2 has sizes 4 and 5"),
        (lambda: X * TensorTrain.ones((2, 3)), ValueError, "3 modes against 2"),
        (lambda: krptt.vdot(X, TensorTrain.ones((2, 3, 5))), ValueError, "vdot.*mode 2"),
        (lambda: TTOperator([ones((1, 2, 3, 1))]) @ TensorTrain.ones([2]), ValueError, "mode 0"),
        (lambda: X + "1", TypeError, "unsupported operand"),
        (lambda: ones(3) * X, TypeError, "unsupported operand"),
        (lambda: np.nan * X, ValueError, "factor must be finite"),
        (lambda: X / 0, ZeroDivisionError, "zero"),
        (lambda: krptt.linear_combination([], []), ValueError, "terms is empty"),
        (lambda: krptt.linear_combination([X], [1, 2]), ValueError, "1 terms but 2 weights"),
        (lambda: krptt.linear_combination([X, 3], [1, 2]), TypeError, r"terms\[1\]"),
        (lambda: krptt.linear_combination([X], ["a"]), TypeError, r"weights\[0\]"),
        (lambda: X[0, 0, 0, 0], IndexError, "3 modes, but got 4"),
        (lambda: X[0, 3, 0], IndexError, "index 3.*mode 1 of size 3"),
        (lambda: X[0, 0.5, 0], TypeError, "integers, slices.*entries"),
        (lambda: X.entries([[0.5, 0, 0]]), TypeError, "indices must be integers"),
        (lambda: X.entries([0, 0, 0]), ValueError, r"indices must have shape \(m, 3\)"),
        (lambda: X.orthogonalize(3), ValueError, "center"),
        (lambda: TensorTrain.ones([100] * 400).orthogonalize(0), OverflowError, "one core"),
        (lambda: X.astype(int), TypeError, "dtype must be"),
        (lambda: X.astype(complex).astype(float), TypeError, "is complex"),
        (lambda: (1e100 * X).evaluate().astype("f"), OverflowError, "core 0"),
        (lambda: TensorTrain.random((2, 0), 1), ValueError, r"shape\[1\]"),
        (lambda: TensorTrain.random((2, 2), [2, 2, 2]), ValueError, "ranks must start"),
        (lambda: TensorTrain.from_dense([1, np.inf]), ValueError, "a contains NaN"),
        (lambda: TensorTrain.from_dense(1.0), ValueError, "a needs at least one axis"),
        (lambda: KroneckerOperator([]), ValueError, "terms is empty"),
        (lambda: KroneckerOperator([ones((2, 2))]), TypeError, r"terms\[0\].*nest it"),
        (lambda: KroneckerOperator([[None], [None, None]]), ValueError, r"terms\[1\] has 2"),
        (lambda: KroneckerOperator([[ones(2)]]), ValueError, r"terms\[0\]\[0\].*matrix"),
        (lambda: KroneckerOperator([[ones((2, 3))], [None]]), ValueError, "is the identity"),
        (lambda: KroneckerOperator([[ones((2, 2))], [ones((3, 3))]]), ValueError, r"terms\[1\]"),
        (lambda: KroneckerOperator([[scipy.sparse.eye(2) * np.inf]]), ValueError, "NaN or inf"),
        (
            lambda: krptt.norm(KroneckerOperator([[returns(np.nan), None, None]]) @ X),
            ValueError,
            r"terms\[0\]\[0\] returned NaN",
        ),
        (
            lambda: krptt.norm(KroneckerOperator([[returns(1j), None, None]]) @ X),
            TypeError,
            "returned complex",
        ),
    ],
)
def test_bad_calls(call, kind, message):
    with pytest.raises(kind, match=message):
        call()


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf, complex(0, np.nan)])
@pytest.mark.parametrize("k", [0, 2, 3])
def test_nan_and_infinity_name_the_core(rng, value, k):
    cores = random_cores(rng, (4, 5, 6, 3), 30, np.result_type(value))
    x, good = TensorTrain(cores), train(rng, (4, 5, 6, 3), 2)
    cores[k][-1, 1, -1] = value  # the train shares this memory
    calls = [
        lambda m=method, o=options: krptt.round(x, method=m, **o)
        for method in ALL_METHODS
        for options in ({"rtol": 1e-3}, {"max_rank": 2})
    ]
    calls += [
        lambda: krptt.round(good + 0 * x, method="krp"),
        lambda: krptt.round(good * x),
        lambda: krptt.norm(x),
        lambda: krptt.estimate_norm(x),
        lambda: krptt.vdot(x, good),
        lambda: krptt.vdot(good, x),
        lambda: x.orthogonalize(1),
        lambda: x[1, 1, 1, 1],
        x.to_dense,
    ]
    for call in calls:
        with pytest.raises(ValueError, match=f"core {k} of .* contains NaN or infinity"):
            call()


def test_nan_in_an_operator(rng):
    cores = random_cores(rng, [(2, 2), (3, 3), (4, 4)], 2)
    cores[1][0, 0, 0, 0] = np.nan
    with pytest.raises(ValueError, match="core 1 of the operator"):
        krptt.round(TTOperator(cores) @ X)
