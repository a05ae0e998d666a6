"""Identities, diagonals and norms of operators on long modes, which form no square matrix."""

import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.linalg
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator
from support import DTYPES, eps, gaussian, train

import krptt
from krptt import KroneckerOperator, TensorTrain, TTOperator
from krptt.sweeps import CanonicalTrain

SHAPE = (70, 3)


def second_difference(n):
    return sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(n, n))


def scattered(rng, shape, dtype):
    return sparse.csr_array(gaussian(rng, shape, dtype) * (rng.random(shape) < 0.03))


def close(found, truth, dtype="float64"):
    return np.linalg.norm(found - truth) <= 500 * eps(dtype) * np.linalg.norm(truth)


@pytest.mark.parametrize("dtype", DTYPES)
def test_a_long_diagonal_is_a_tt_operator_like_any(rng, dtype, tmp_path):
    v, x = train(rng, SHAPE, 2, dtype), train(rng, SHAPE, 3, dtype)
    D, matrix, vector = TTOperator.diag(v), np.diag(v.to_dense().ravel()), x.to_dense().ravel()
    assert (D.ranks, D.dtype, D.nbytes) == (v.ranks, dtype, v.nbytes)
    assert repr(D) == repr(TTOperator(D.cores))
    krptt.save(tmp_path / "D.npz", D)
    pickled = pickle.dumps(D)
    assert b"_tensors" not in pickled
    for A in (D, D.T, D.H.conj(), pickle.loads(pickled), krptt.load(tmp_path / "D.npz")):
        assert isinstance(A, TTOperator)
        assert close(A.to_dense(), matrix, dtype)
        assert close(krptt.round(A @ x, rng=0).to_dense().ravel(), matrix @ vector, dtype)
    assert close((D.H @ D @ x).conj().to_dense().ravel(), abs(matrix) ** 2 @ vector.conj(), dtype)
    assert close(D.diagonal().to_dense(), v.to_dense(), dtype)
    assert close(krptt.round(D + D, rng=0).to_dense(), 2 * matrix, dtype)
    psi = CanonicalTrain(x)
    psi.apply(D, rng=0)
    assert close(psi.to_train().to_dense().ravel(), matrix @ vector, dtype)


def test_a_long_diagonal_keeps_charges(rng):
    x = train(rng, SHAPE, 3).with_charges([np.arange(70) % 3, range(3)], total=2)
    v = train(rng, SHAPE, 2)
    y = krptt.round(TTOperator.diag(v) @ x, rng=0)
    assert y.charges.total == 2
    assert close(y.to_dense(), v.to_dense() * x.to_dense())


@pytest.mark.parametrize("rank", [1, 2])
def test_solvers_with_a_long_diagonal(rng, rank):
    v, b = train(rng, SHAPE, rank), train(rng, SHAPE, 2)
    K = KroneckerOperator([{k: second_difference(n)} for k, n in enumerate(SHAPE)], shape=SHAPE)
    A = K + TTOperator.diag(v) + 2 * TTOperator.eye(SHAPE)
    matrix, vector = A.to_dense(), b.to_dense().ravel()
    for solve in (krptt.amen, krptt.gmres):
        x = solve(A, b, rtol=1e-9, rng=0)[0]
        np.testing.assert_allclose(x.to_dense().ravel(), np.linalg.solve(matrix, vector), atol=1e-7)
    assert krptt.eigsh(A, rng=0)[0][0] == pytest.approx(np.linalg.eigvalsh(matrix)[0])
    y = krptt.expm_multiply(A, b, -0.3j, rtol=1e-8, rng=0)[0].to_dense().ravel()
    np.testing.assert_allclose(y, scipy.linalg.expm(-0.3j * matrix) @ vector, atol=1e-7)


@pytest.mark.parametrize("dtype", DTYPES)
def test_norms_and_inner_products(rng, dtype):
    a, b, c = (scattered(rng, (70, 70), dtype) for _ in range(3))
    small = gaussian(rng, (3, 3), dtype)
    K = KroneckerOperator([{0: a}, {0: b, 1: small}, {}], shape=SHAPE)
    L = KroneckerOperator([[c, aslinearoperator(small)]])
    tall = KroneckerOperator([[scattered(rng, (90, 70), dtype), gaussian(rng, (2, 3), dtype)]])
    full = KroneckerOperator([[a.toarray(), None]], shape=SHAPE)
    D = TTOperator.diag(train(rng, SHAPE, 2, dtype))
    operators = [K, D, L - 2 * K, D @ K @ L + D, K**3, tall.H @ tall, K + full, TTOperator(D.cores)]
    for A, B in zip(operators, operators[1:] + operators[:1], strict=True):
        first, second = A.to_dense(), B.to_dense()
        size = np.linalg.norm(first)
        assert krptt.norm(A) == pytest.approx(size, rel=500 * eps(dtype))
        assert krptt.log_norm(A) == pytest.approx(np.log(size), abs=500 * eps(dtype))
        assert 0.5 < krptt.estimate_norm(A, rng=rng) / size < 2
        noise = 500 * eps(dtype) * float(size * np.linalg.norm(second))
        assert krptt.vdot(A, B) == pytest.approx(np.vdot(first, second), abs=noise)
    assert close(krptt.norm(tall @ K), np.linalg.norm((tall @ K).to_dense()), dtype)
    assert krptt.norm(K @ D - (D.H @ K.H).H) <= 100 * eps(dtype) * krptt.norm(K @ D)
    assert krptt.norm(KroneckerOperator([[sparse.csr_array((90, 70)), small]])) == 0


def test_no_square_matrix_on_modes_of_100_000():
    n = 100_000
    shape, ramp = [n, n], np.linspace(1, 2, n)
    tracemalloc.start()
    try:
        eye, D = TTOperator.eye(shape), TTOperator.diag(TensorTrain.from_vectors([ramp] * 2))
        A = eye + KroneckerOperator([{k: second_difference(n)} for k in range(2)], shape=shape)
        assert krptt.norm(A) == pytest.approx(n * np.sqrt(25 + 4 * (n - 1) / n))
        assert (eye @ A @ D).trace() == pytest.approx(5 * ramp.sum() ** 2)
        assert krptt.norm(D @ D) == pytest.approx(np.sum(ramp**4))
        assert (eye.trace(), krptt.vdot(eye, A)) == pytest.approx((n**2, 5 * n**2))
        assert krptt.amen(A + D, TensorTrain.ones(shape), rtol=1e-3, rng=0)[1].converged
        assert tracemalloc.get_traced_memory()[1] < 8 * n**2 / 100
    finally:
        tracemalloc.stop()
    with pytest.raises(MemoryError, match="diagonal operator"):
        TTOperator.eye([10**7]).cores  # noqa: B018


def test_a_diagonal_with_nan_is_named():
    D = TTOperator.diag(TensorTrain.from_vectors([np.ones(70), [1, np.nan]]))
    x = TensorTrain.ones((70, 2))
    for call in (lambda: krptt.round(D @ x), lambda: krptt.norm(D), lambda: krptt.amen(D, x)):
        with pytest.raises(ValueError, match="NaN"):
            call()
