"""Random expressions of every operation against dense NumPy, and what each must do at scale."""

import math
import pickle
import tracemalloc
from functools import reduce

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from support import DTYPES, dense, dense_matrix, eps, error, gaussian, random_cores, train

import krptt
from benchmarks.inputs import physics
from krptt import KroneckerOperator, TensorTrain, TTOperator
from krptt._tensors.lowering.sizes import size_of


class Builder:
    """Draws tensors and operators of a given shape, each with its dense value and its size.

    The size is the value that it would have if nothing cancelled: it sets the round-off.
    """

    def __init__(self, rng, dtype):
        self.rng, self.dtype = rng, np.dtype(dtype)

    def pick(self, *options):
        return options[self.rng.integers(len(options))]

    def some_dtype(self):
        return self.pick(self.dtype, self.dtype, np.finfo(self.dtype).dtype)

    def number(self):
        return gaussian(self.rng, (), self.some_dtype()).item()

    def train(self, shape):
        if self.rng.random() < 0.2:
            vectors = [gaussian(self.rng, n, self.some_dtype()) for n in shape]
            x, value = TensorTrain.from_vectors(vectors), reduce(np.multiply.outer, vectors)
        else:
            x = train(self.rng, shape, 2, self.some_dtype())
            value = dense(x)
        return x, value, np.abs(value).max()

    def tensor(self, shape, depth):
        if not depth:
            return self.train(shape)
        kinds = "scale shift add product power conj part apply index sum mean kron reshape"
        return getattr(self, self.pick(*kinds.split()))(shape, depth - 1)

    def scale(self, shape, depth):
        (x, u, s), c = self.tensor(shape, depth), self.number()
        return self.pick((c * x, c * u, abs(c) * s), (x / c, u / c, s / abs(c)), (-x, -u, s))

    def shift(self, shape, depth):
        (x, u, s), c = self.tensor(shape, depth), self.number()
        return *self.pick((x + c, u + c), (c - x, c - u), (x - c, u - c)), s + abs(c)

    def add(self, shape, depth):
        (x, u, s), (y, v, t) = self.tensor(shape, depth), self.tensor(shape, depth)
        return *self.pick((x + y, u + v), (x - y, u - v)), s + t

    def product(self, shape, depth):
        (x, u, s), (y, v, t) = self.tensor(shape, depth), self.tensor(shape, min(depth, 1))
        return x * y, u * v, s * t

    def power(self, shape, depth):
        (x, u, s), p = self.tensor(shape, min(depth, 1)), self.pick(0, 1, 2, 3)
        return x**p, u**p, s**p

    def conj(self, shape, depth):
        x, u, s = self.tensor(shape, depth)
        return x.conj(), u.conj(), s

    def part(self, shape, depth):
        x, u, s = self.tensor(shape, depth)
        return *self.pick((x.real, u.real), (x.imag, u.imag)), s

    def apply(self, shape, depth):
        inputs = self.pick(shape, tuple(self.rng.integers(1, 4, len(shape)).tolist()))
        (A, a, s), (x, u, t) = (
            self.operator(shape, inputs, min(depth, 1)),
            self.tensor(inputs, depth),
        )
        return A @ x, (a @ u.ravel()).reshape(shape), s * t * u.size

    def index(self, shape, depth):
        larger, index = [], []
        for n in shape:
            if len(shape) < 4 and self.rng.random() < 0.4:
                larger, index = [*larger, 3], [*index, self.pick(0, 2, -2)]
            options = (n, slice(None)), (n + 2, slice(1, -1)), (2 * n, slice(None, None, -2))
            size, item = (None, None) if n == 1 and larger else self.pick(*options)
            larger, index = larger + [size] * (item is not None), [*index, item]
        if len(shape) < 4 and self.rng.random() < 0.4:
            larger, index = [*larger, 2], [*index, ..., 1]
        x, u, s = self.tensor(tuple(larger), depth)
        return x[tuple(index)], u[tuple(index)], s

    def enlarged(self, shape):
        larger, count = list(shape), self.pick(1, 2) * (len(shape) < 4)
        axes = sorted(self.rng.choice(len(shape) + count, count, replace=False).tolist())
        for axis in axes:
            larger.insert(axis, 2)
        return tuple(larger), axes

    def sum(self, shape, depth):
        larger, axes = self.enlarged(shape)
        x, u, s = self.tensor(larger, depth)
        if self.rng.random() < 0.5:
            return x.sum(axes), u.sum(tuple(axes)), 4 * s
        weights = [gaussian(self.rng, 2, self.some_dtype()) for _ in axes]
        for axis, vector in zip(axes[::-1], weights, strict=True):
            u, s = np.tensordot(u, vector, (axis, 0)), s * np.abs(vector).sum()
        return x.sum(axes[::-1], weights=weights), u, s

    def mean(self, shape, depth):
        larger, axes = self.enlarged(shape)
        x, u, s = self.tensor(larger, depth)
        return x.mean([axis - len(larger) for axis in axes]), u.mean(tuple(axes)), s

    def kron(self, shape, depth):
        if len(shape) == 1:
            return self.tensor(shape, depth)
        (x, u, s), (y, v, t) = (self.tensor(part, min(depth, 1)) for part in (shape[:1], shape[1:]))
        return krptt.kron(x, y), np.multiply.outer(u, v), s * t

    def reshape(self, shape, depth):
        x, u, s = self.tensor(self.pick(shape[::-1], (math.prod(shape),)), min(depth, 1))
        return x.evaluate().reshape(shape), u.reshape(shape), s * math.sqrt(u.size)

    def operator(self, outputs, inputs, depth):
        if not depth:
            A, a = self.stored_operator(outputs, inputs)
            return A, a, np.abs(a).max()
        kind = self.pick("add", "scale", "product", "flip")
        if kind == "flip":
            A, a, s = self.operator(inputs, outputs, depth - 1)
            return *self.pick((A.T, a.T), (A.H, a.conj().T)), s
        (A, a, s), c = self.operator(outputs, inputs, depth - 1), self.number()
        if kind == "scale":
            return c * A, c * a, abs(c) * s
        B, b, t = self.operator(outputs if kind == "add" else inputs, inputs, depth - 1)
        if kind == "add":
            return *self.pick((A + B, a + b), (A - B, a - b)), s + t
        return A @ B, a @ b, s * t * len(b)

    def stored_operator(self, outputs, inputs):
        pairs, dtype = list(zip(outputs, inputs, strict=True)), self.some_dtype()
        kind = self.pick(
            "tt", "kronecker", "matrix", "kron", *["eye", "diag"] * (outputs == inputs)
        )
        if kind == "eye":
            return TTOperator.eye(outputs, dtype=dtype), np.eye(math.prod(outputs))
        if kind == "diag":
            x, u, _ = self.train(outputs)
            return TTOperator.diag(x), np.diag(u.ravel())
        if kind == "kron" and len(pairs) > 1:
            (A, a), (B, b) = (
                self.stored_operator(outputs[s], inputs[s]) for s in (slice(1), slice(1, None))
            )
            return krptt.kron(A, B), np.kron(a, b)
        if kind == "kronecker":
            terms = [[gaussian(self.rng, pair, dtype) for pair in pairs] for _ in range(2)]
            wraps = np.asarray, scipy.sparse.csr_array, scipy.sparse.linalg.aslinearoperator
            given = [[self.pick(*wraps)(factor) for factor in term] for term in terms]
            if outputs[0] == inputs[0]:
                given[1][0], terms[1][0] = None, np.eye(outputs[0])
            return KroneckerOperator(given), sum(reduce(np.kron, term) for term in terms)
        cores = random_cores(self.rng, pairs, 2, dtype)
        if kind == "matrix":
            matrix = dense_matrix(cores).astype(dtype) * (self.rng.random(math.prod(inputs)) < 0.7)
            given = self.pick(np.asarray, scipy.sparse.coo_array)(matrix)
            return TTOperator.from_dense(given, outputs, inputs), matrix
        return TTOperator(cores), dense_matrix(cores)


@pytest.mark.parametrize("batch", range(4))
@pytest.mark.parametrize("dtype", DTYPES)
def test_random_expressions(rng, dtype, batch):
    builder = Builder(rng, dtype)
    for _ in range(25):
        shape = tuple(rng.integers(1, 4, rng.integers(1, 4)).tolist())
        x, truth, size = builder.tensor(shape, rng.integers(1, 4))
        close = {"atol": 300 * eps(dtype) * size, "rtol": 0}
        assert x.shape == shape
        assert np.finfo(x.dtype).dtype == np.finfo(dtype).dtype
        assert x.dtype.kind == "c" or not np.iscomplexobj(truth) or not truth.imag.any()
        index = rng.integers(shape, size=(3, len(shape)))
        np.testing.assert_allclose(x.entries(index), truth[tuple(index.T)], **close)
        np.testing.assert_allclose(x[tuple(index[0])], truth[tuple(index[0])], **close)
        np.testing.assert_allclose(x.mean(), truth.mean(), **close)
        np.testing.assert_allclose(
            krptt.norm(x) / truth.size, np.linalg.norm(truth) / truth.size, **close
        )
        overlap = krptt.vdot(x, x.conj()) / (size or 1) / truth.size
        np.testing.assert_allclose(
            overlap, np.vdot(truth, truth.conj()) / (size or 1) / truth.size, **close
        )
        for found in x.to_dense(), pickle.loads(pickle.dumps(x)).to_dense():
            assert found.dtype == x.dtype
            np.testing.assert_allclose(found, truth, **close)
        if size_of(x).rank < 300:
            np.testing.assert_allclose(dense(x.evaluate()), truth, **close)
        atol = max(0.01 * size, 1e-30)
        for method in "auto", "krp", "gram":
            y = krptt.round(x, atol=atol, method=method, rng=rng)
            assert y.dtype == x.dtype
            assert np.linalg.norm(dense(y) - truth) <= atol + 10 * close["atol"]


@pytest.mark.parametrize("dtype", DTYPES)
def test_random_operators(rng, dtype, tmp_path):
    builder = Builder(rng, dtype)
    for _ in range(40):
        outputs, inputs = map(tuple, rng.integers(1, 4, (2, rng.integers(1, 4))).tolist())
        A, truth, size = builder.operator(outputs, inputs, rng.integers(3))
        close = {"atol": 300 * eps(dtype) * size * math.sqrt(truth.size), "rtol": 0}
        assert (A.output_shape, A.input_shape) == (outputs, inputs)
        krptt.save(tmp_path / "A.npz", A)
        rounded = krptt.round(A)
        assert (type(rounded), rounded.dtype) == (TTOperator, A.dtype)
        for same in A, rounded, krptt.load(tmp_path / "A.npz"), pickle.loads(pickle.dumps(A)):
            np.testing.assert_allclose(same.to_dense(), truth, **close)
        np.testing.assert_allclose(krptt.norm(A), np.linalg.norm(truth), **close)


@pytest.mark.parametrize("dtype", DTYPES)
def test_a_multiple_of_a_train_is_a_train(rng, dtype):
    x = train(rng, (3, 4, 5), 2, dtype)
    for y, factor in (2 * x, 2), (np.float64(3) * x, 3), (x / 4, 0.25), (-x, -1), (1j * x, 1j):
        assert (type(y), y.ranks, y.nbytes) == (
            TensorTrain,
            x.ranks,
            sum(c.nbytes for c in y.cores),
        )
        for same in y.cores, y.orthogonalize(1), y.conj().conj(), y.astype(y.dtype):
            assert error(same, factor * dense(x)) < 20 * eps(dtype)


@pytest.mark.slow
def test_any_scale():
    x = TensorTrain.ones([10] * 1000)
    unit, log_10 = x / 1e250 / 1e250, math.log(10)
    assert krptt.norm(TensorTrain(unit.cores)) == pytest.approx(1)
    for y in x, x * x, (1j * x * x).imag:
        assert y.mean() == pytest.approx(1)
        assert krptt.log_norm(y.sum(range(1, 999))) == pytest.approx(999 * log_10)
        assert krptt.log_norm(krptt.round(y.sum(range(2, 998)) * 2)) == pytest.approx(
            998 * log_10 + math.log(2)
        )
    assert krptt.log_vdot(x, 1j * x) == pytest.approx((1j, 1000 * log_10))
    assert krptt.log_vdot(x, 0 * x) == (0, -math.inf)
    assert krptt.log_norm(krptt.kron(x, unit).reshape([100] * 1000)) == pytest.approx(500 * log_10)
    assert unit.singular_values(500) == pytest.approx([1])
    with pytest.raises(OverflowError, match="outside the range"):
        x.singular_values(500)
    huge = KroneckerOperator([[1e200 * np.eye(2)] * 3, [np.eye(2)] * 3])
    assert krptt.log_norm(krptt.round(huge @ huge.T / 1e300 / 1e300)) == pytest.approx(
        600 * log_10 + math.log(8) / 2
    )


@pytest.mark.parametrize("dtype", DTYPES)
def test_singular_values_and_reshape(rng, dtype):
    x = 3 * train(rng, (4, 6, 5, 2), [3, 7, 2], dtype)
    for bond in range(5):
        expected = np.linalg.svd(dense(x).reshape(math.prod(x.shape[:bond]), -1), compute_uv=False)
        found = x.singular_values(bond)
        assert (found.dtype, len(found)) == (np.finfo(dtype).dtype, x.ranks[bond])
        np.testing.assert_allclose(found, expected[: len(found)], atol=100 * eps(dtype))
    for shape in (2, 2, 2, 3, 5, 2), (24, -1), (1, 5, 48, 1), (3, 80), 240:
        assert error(x.reshape(shape), dense(x).reshape(shape)) < 100 * eps(dtype)
    wave = TensorTrain.from_vectors([np.sin(np.arange(4096) / 300).astype(dtype)])
    assert max(wave.reshape([2] * 12, rtol=1e-4).ranks) == 2


def test_tolerances_of_from_dense(rng):
    a = dense(train(rng, (5, 6, 5), 2)) + 1e-6 * gaussian(rng, (5, 6, 5))
    x = TensorTrain.from_dense(1e5 * a, atol=10.0)
    assert x.ranks == TensorTrain.from_dense(a, max_rank=x.ranks).ranks == (1, 2, 2, 1)
    assert krptt.round(x + x, max_rank=x.ranks).ranks == x.ranks


def peak_of(call):
    tracemalloc.start()
    try:
        return call(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_a_mean_square_never_forms_the_product():
    u = TensorTrain.random([961, 6, 6, 6], [65, 35, 6], rng=0)
    truth = (dense(u) ** 2).mean(axis=(1, 2, 3))
    for finish in krptt.Expression.to_dense, lambda x: dense(krptt.round(x, rtol=1e-12)):
        found, peak = peak_of(lambda finish=finish: finish((u * u).mean((1, 2, 3))))
        np.testing.assert_allclose(found, truth, rtol=1e-9)
        assert peak < 2e8  # the cores of the product take 2.8e8 bytes


@pytest.mark.slow
def test_a_large_sparse_matrix():
    matrix = scipy.sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(2**20, 2**20), format="csr")
    A, peak = peak_of(lambda: TTOperator.from_dense(matrix, [2] * 20))
    assert (max(A.ranks), peak < 6e8) == (3, True)
    assert krptt.norm(A - TTOperator(physics.qtt_laplacian(20))) < 1e-12 * krptt.norm(A)


def couplings(d, pairs):
    """Each term has factors of its own, as a loop would make them."""
    terms = []
    for i, j, weight in pairs:
        for spin in physics.SX, physics.SY, physics.SZ:
            terms.append([None] * d)
            terms[-1][i], terms[-1][j] = spin.copy(), weight * spin
    return KroneckerOperator(terms)


def test_local_terms_become_an_operator_of_rank_five():
    H = krptt.round(couplings(200, [(i, i + 1, 1.0) for i in range(199)]))
    assert max(H.ranks) == 5
    assert krptt.norm(H - TTOperator(physics.heisenberg(200))) < 1e-12 * krptt.norm(H)


@pytest.mark.slow
def test_all_pairs_become_an_operator_of_low_rank():
    pairs = [(i, j, (j - i) ** -2.0) for j in range(60) for i in range(j)]
    H, up = krptt.round(couplings(60, pairs), rtol=1e-8), TensorTrain.from_vectors([[1, 0]] * 60)
    assert max(H.ranks) <= 30
    assert krptt.vdot(up, H @ up) == pytest.approx(sum(w for *_, w in pairs) / 4, rel=1e-7)


X, A = TensorTrain.ones((2, 3)), TTOperator.eye((2, 3))


@pytest.mark.parametrize(
    ("call", "kind", "message"),
    [
        (lambda: (X + X).ranks, AttributeError, r"round\(x\) or x.evaluate"),
        (lambda: (X * X).reshape([6]), AttributeError, "evaluate"),
        (lambda: (A + A).cores, AttributeError, r"round\(A\)"),
        (lambda: X**-1, ValueError, "exponent"),
        (lambda: X**0.5, ValueError, "exponent"),
        (lambda: X + np.inf, ValueError, "constant must be finite"),
        (lambda: X[..., 0, ...], IndexError, "only one"),
        (lambda: X[:, 2:2], IndexError, "nothing of mode 1"),
        (lambda: X.sum(2), ValueError, "axis"),
        (lambda: X.sum((0, -2)), ValueError, "axis names a mode twice"),
        (lambda: X.mean(0.5), TypeError, "axis"),
        (lambda: X.sum(weights=[[1, 1]]), ValueError, "weights must hold one vector per"),
        (lambda: X.sum(1, weights=[[1, 1]]), ValueError, r"weights\[0\] must have shape \(3,\)"),
        (lambda: X.sum(0, weights=[[1, np.nan]]), ValueError, r"weights\[0\] contains NaN"),
        (lambda: X.reshape((4, -1)), ValueError, "shape .* does not hold"),
        (lambda: X.singular_values(3), ValueError, "bond"),
        (lambda: TensorTrain.from_vectors([np.eye(2)]), ValueError, r"vectors\[0\]"),
        (lambda: krptt.kron(X, A), TypeError, r"factors\[1\]"),
        (lambda: A + TTOperator.eye((2, 4)), ValueError, "mode 1 has sizes 3 and 4"),
        (lambda: A @ TTOperator.eye((2,)), ValueError, "2 modes against 1"),
        (lambda: A + 1, TypeError, "TTOperator.eye"),
        (lambda: A * X, TypeError, "A @ x"),
        (
            lambda: krptt.round(KroneckerOperator([[np.eye(2), None]])),
            ValueError,
            "mode 1.*no size",
        ),
        (
            lambda: TTOperator.from_dense(np.eye(6), (2, 2)),
            ValueError,
            r"a must have shape \(4, 4\)",
        ),
        (lambda: TTOperator.from_dense(np.eye(6), (2, 3), (6,)), ValueError, "input_shape"),
        (lambda: TensorTrain(scipy.sparse.eye(3)), TypeError, "cores is a sparse.*from_dense"),
        (lambda: TTOperator([scipy.sparse.eye(3)]), TypeError, r"cores\[0\] is a sparse"),
        (lambda: TensorTrain.from_dense(scipy.sparse.eye(3)), TypeError, "a is a sparse.*toarray"),
    ],
)
def test_errors(call, kind, message):
    with pytest.raises(kind, match=message):
        call()


def test_numpy_lets_containers_and_other_arrays_decide():
    class Other:
        def __array_ufunc__(self, *args, **options):
            return "ufunc"

        def __array_function__(self, *args):
            return "function"

    x, y, A = krptt.TensorTrain.ones([2]), krptt.TensorTrain.ones([2]), krptt.TTOperator.eye([2])
    box = np.array([y, 0, x], object)
    assert (box == x).tolist() == [False, False, True]
    assert np.not_equal(x, box).tolist() == [True, True, False]
    assert A not in box
    assert [np.add(x, Other()), np.matmul(A, Other()), np.vdot(x, Other())] == [
        "ufunc",
        "ufunc",
        "function",
    ]
