import pickle

import numpy as np
import pytest
import scipy.sparse
from operators import kronecker_operator, tt_operator
from scipy.sparse.linalg import LinearOperator, splu
from support import (
    DTYPES,
    METHODS,
    dense,
    dense_matrix,
    eps,
    error,
    gaussian,
    peak_bytes,
    random_cores,
    train,
)

import krptt
from krptt import KroneckerOperator, TensorTrain, TTOperator

SHAPE = (3, 4, 2, 5)


def random_expression(rng, shape, dtypes, depth):
    """An expression and its dense value."""
    dtype = rng.choice(dtypes)
    kind = rng.integers(6) if depth else -1
    if kind < 0:
        x = train(rng, shape, rng.integers(1, 3, len(shape) - 1), dtype)
        return x, dense(x)
    if kind < 2:
        inputs = tuple(n if rng.random() < 0.6 else rng.integers(1, 5) for n in shape)
        operator, matrix = (tt_operator, kronecker_operator)[kind](rng, shape, inputs, dtype)
        x, value = random_expression(rng, inputs, dtypes, depth - 1)
        return operator @ x, (matrix @ value.ravel()).reshape(shape)
    (x, a), (y, b) = (random_expression(rng, shape, dtypes, depth - 1) for _ in range(2))
    weight = gaussian(rng, (), dtype)[()]
    return [
        (x * y, a * b),
        (x * y, a * b),
        (x - y / weight, a - b / weight),
        (weight * x + y, weight * a + b),
    ][kind - 2]


@pytest.mark.parametrize("dtypes", [[dtype] for dtype in DTYPES] + [DTYPES], ids="-".join)
@pytest.mark.parametrize("method", METHODS)
def test_random_nestings(rng, method, dtypes):
    tol = 3000 * max(map(eps, dtypes))
    for _ in range(12):
        shape = SHAPE[: rng.integers(1, 5)]
        x, truth = random_expression(
            rng, shape, dtypes, rng.integers(1, 4) if len(shape) < 3 else 2
        )
        assert x.shape == shape
        assert error(x.evaluate(), truth) < tol
        assert krptt.norm(x) == pytest.approx(np.linalg.norm(truth), rel=tol)
        for rtol in (0.1, 1e-3):
            y = krptt.round(x, rtol=rtol, method=method, rng=rng)
            assert y.dtype == x.dtype
            assert error(y, truth) <= rtol
        assert error(krptt.round(x, max_rank=12, method=method, rng=rng), truth) < tol
        other, value = random_expression(rng, shape, dtypes, rng.integers(2))
        scale = tol * np.linalg.norm(truth) * np.linalg.norm(value)
        assert krptt.vdot(x, other) == pytest.approx(np.vdot(truth, value), abs=scale)
        assert krptt.vdot(other, x) == pytest.approx(np.vdot(value, truth), abs=scale)


@pytest.mark.parametrize("build", [tt_operator, kronecker_operator])
@pytest.mark.parametrize("method", ["svd", "krp", "rand-orth"])
def test_products_of_products(rng, method, build):
    (A, a), (B, b) = (build(rng, SHAPE, SHAPE, "complex128") for _ in range(2))
    x, y = train(rng, SHAPE, 2), train(rng, SHAPE, 2)
    u, v = dense(x).ravel(), dense(y).ravel()
    for expression, truth in [
        ((A @ x) * (B @ y), (a @ u) * (b @ v)),
        ((x * y) * (y * (A @ x)), u * v * v * (a @ u)),
        (A @ (B @ (x * y)) - x, a @ b @ (u * v) - u),
    ]:
        y_ = krptt.round(expression, rtol=1e-9, method=method, rng=rng)
        assert error(y_, truth.reshape(SHAPE)) < 1e-9


def test_scalars(rng):
    x = train(rng, SHAPE, 2, "float32")
    for factor in (2, 2.0, np.float64(2), np.int8(2), np.array(2.0), np.complex128(2)):
        for product in (factor * x, x * factor, x / (1 / factor)):
            assert product.dtype == ("complex64" if np.iscomplexobj(factor) else "float32")
            assert error(product.evaluate(), 2 * dense(x)) < 1e-6
    assert error((-(+x)).evaluate(), -dense(x)) == 0
    assert error((1e-300 * (1e-300 * (1e300 * (1e300 * x)))).evaluate(), dense(x)) < 1e-6
    assert error(krptt.round(krptt.linear_combination([x], np.ones(1))), dense(x)) < 1e-5


@pytest.mark.parametrize("method", ["auto", "krp"])
def test_a_sum_of_thousands_of_terms(rng, method):
    terms = [train(rng, (4, 5, 3), 1) for _ in range(3000)]
    y = krptt.round(sum(terms), rtol=1e-10, method=method, rng=rng)
    assert error(y, sum(map(dense, terms))) < 1e-10


@pytest.mark.parametrize("size", [1e200, 1e-200])
@pytest.mark.parametrize("method", ["svd", "krp"])
def test_badly_scaled_factors(rng, method, size):
    a, b = random_cores(rng, (4, 4), 2), random_cores(rng, [(4, 4)] * 2, 2)
    x, A = (kind([c[0] * size, c[1] / size]) for kind, c in ((TensorTrain, a), (TTOperator, b)))
    K = KroneckerOperator([[b[0][0, :, :, 0] * size, b[1][0, :, :, 0] / size]])
    first, second = b[0][0, :, :, 0], b[1][0, :, :, 0]
    S = KroneckerOperator([[first * size, None], [None, second * size]])
    for expression, truth in [
        (S @ x / size, first @ dense(a) + dense(a) @ second.T),
        (S @ TensorTrain(a) / size, first @ dense(a) + dense(a) @ second.T),
        (x * x, dense(a) ** 2),
        (A @ x, (dense_matrix(b) @ dense(a).ravel()).reshape(4, 4)),
        (K @ x, b[0][0, :, :, 0] @ dense(a) @ b[1][0, :, :, 0].T),
    ]:
        assert error(krptt.round(expression, rtol=1e-10, method=method, rng=rng), truth) < 1e-10


def test_tt_operator(rng):
    A, matrix = tt_operator(rng, (2, 3, 1), (4, 1, 2), "complex128")
    assert (A.output_shape, A.input_shape, A.ranks, A.ndim) == (
        (2, 3, 1),
        (4, 1, 2),
        (1, 2, 2, 1),
        3,
    )
    np.testing.assert_allclose(pickle.loads(pickle.dumps(A)).to_dense(), matrix, atol=1e-15)
    short = TTOperator([A.cores[0][0], A.cores[1], A.cores[2][..., 0]])
    np.testing.assert_allclose(short.to_dense(), matrix, atol=1e-15)


def test_kronecker_terms_share_their_work(rng):
    T, d = gaussian(rng, (3, 3)), 6
    terms = [[T if j == k else scipy.sparse.eye(3) for j in range(d)] for k in range(d)]
    x = train(rng, (3,) * d, 1)
    product = (pickle.loads(pickle.dumps(KroneckerOperator(terms))) @ x).evaluate()
    assert max(product.ranks) == 2
    truth = sum(np.moveaxis(np.tensordot(T, dense(x), (1, k)), 0, k) for k in range(d))
    assert error(product, truth) < 1e-13
    assert error((KroneckerOperator([[None] * d] * 3) @ x).evaluate(), 3 * dense(x)) < 1e-14


def test_a_real_factorisation_acts_on_a_complex_train(rng):
    matrix = gaussian(rng, (5, 5)) + 5 * np.eye(5)
    solve = LinearOperator((5, 5), matvec=splu(scipy.sparse.csc_array(matrix)).solve, dtype=float)
    x = train(rng, (5, 3), 2, "complex128")
    y = krptt.round(KroneckerOperator([[solve, None]]) @ x)
    assert error(y, np.linalg.solve(matrix, dense(x))) < 1e-13


@pytest.mark.parametrize("kind", ["sum", "hadamard", "product"])
def test_no_core_of_full_rank_is_formed(rng, kind):
    shape, rank = (4,) * 6, 40
    x, y = train(rng, shape, rank), train(rng, shape, rank)
    expression = {
        "sum": sum([x, y] * 20),
        "hadamard": x * y,
        "product": TTOperator(random_cores(rng, [(4, 4)] * 6, rank)) @ x,
    }[kind]
    formed_core = (rank * rank) ** 2 * 4 * 8
    assert peak_bytes(lambda: krptt.round(expression, max_rank=8, rng=rng)) < formed_core / 8
    assert peak_bytes(lambda: krptt.round(expression, rtol=1e-6, method="krp")) < formed_core / 3
    assert peak_bytes(lambda: krptt.vdot(y, expression)) < formed_core / 8
    assert peak_bytes(lambda: krptt.vdot(expression, y)) < formed_core / 8


def test_krp_frees_each_swept_core_as_it_truncates(rng):
    x = train(rng, (16,) * 40, 48)
    assert peak_bytes(lambda: krptt.round(x, rtol=1e-4, method="krp", rng=rng)) < 1.5 * x.nbytes


@pytest.mark.parametrize("scale", [1.0, 1e250])
def test_krp_never_copies_its_input(rng, scale):
    x = krptt.gallery.perturbed_low_rank(24, 16, 4, noise=1e-9, noise_rank=120, rng=rng)
    x = TensorTrain([*x.cores[:-1], scale * x.cores[-1]])
    assert peak_bytes(lambda: krptt.round(x, rtol=1e-4, method="krp")) < 4 * x.cores[1].nbytes
