"""Operators in the corners: mixed precision, long chains, wild scales, deep nests, sparse modes."""

import copy
import functools
import itertools
import operator
import pickle
import tracemalloc
import warnings

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator
from support import DTYPES, dense, dense_matrix, eps, gaussian, random_cores, train

import krptt
from krptt import KroneckerOperator, TensorTrain, TTOperator

X, Y, Z = np.array([[0.0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]]), np.diag([1.0, -1])
SHAPE = (3, 2, 4)


def basis(indices, n=2):
    return TensorTrain.from_vectors(np.eye(n)[list(indices)])


def chain(d, *kinds):
    """Each kind is the factors of a term on neighbouring spins, and is placed everywhere."""
    terms = [dict(enumerate(kind, k)) for kind in kinds for k in range(d - len(kind) + 1)]
    return KroneckerOperator(terms, shape=[2] * d)


def laplacian(n):
    return scipy.sparse.diags([-1.0, 2, -1], [-1, 0, 1], shape=(n, n), format="csr")


def random_factor(rng, n, scale):
    dtype, kind = rng.choice(DTYPES), rng.integers(5)
    mask = [np.ones((n, n)), np.eye(n), rng.random((n, n)) < 0.4][min(kind, 2)]
    matrix = (scale * gaussian(rng, (n, n), dtype) * mask).astype(dtype)
    wrap = {3: scipy.sparse.csr_array, 4: aslinearoperator}.get(kind, np.asarray)
    # A LinearOperator is the user's code, and works in its own precision.
    return wrap(matrix.astype(np.promote_types(dtype, "d")) if kind == 4 else matrix), matrix


def random_operator(rng, depth, spread):
    """An operator, its matrix, and for each entry the sum of the sizes of its terms."""
    kind = rng.integers(2) if not depth else rng.integers(2, 7)
    if kind == 0:
        cores = random_cores(rng, [(n, n) for n in SHAPE], rng.integers(1, 3), rng.choice(DTYPES))
        return TTOperator(cores), dense_matrix(cores), dense_matrix(list(map(np.abs, cores)))
    if kind == 1:
        terms, matrices = [], []
        for _ in range(rng.integers(1, 4)):
            modes = np.flatnonzero(rng.random(3) < 0.7).tolist()
            scales = 10 ** rng.uniform(-spread, spread, 3)
            pairs = {k: random_factor(rng, SHAPE[k], scales[k]) for k in modes}
            terms.append({k: pair[0] for k, pair in pairs.items()})
            factors = (pairs[k][1] if k in pairs else np.eye(n) for k, n in enumerate(SHAPE))
            matrices.append(functools.reduce(np.kron, factors, np.ones((1, 1))))
        return KroneckerOperator(terms, shape=SHAPE), sum(matrices), sum(map(np.abs, matrices))
    (A, a, s), (B, b, t) = (random_operator(rng, rng.integers(depth), spread) for _ in range(2))
    c = 10 ** rng.uniform(-spread, spread) * [-0.7, 0.3 + 1j][rng.integers(2)]
    return [
        (A + c * B, a + c * b, s + abs(c) * t),
        (A @ B, a @ b, s @ t),
        (A.H - B, a.T.conj() - b, s.T + t),
        ((A @ B).T / c, (a @ b).T / c, (s @ t).T / abs(c)),
        (A @ (A + B), a @ (a + b), s @ (s + t)),
    ][kind - 2]


@pytest.mark.parametrize("case", range(30))
def test_every_use_of_a_random_operator(rng, case):
    A, matrix, sizes = random_operator(rng, 1 + case % 3, spread=[0, 1.5][case % 2])
    double, matrix_and_sizes = random_operator(rng, 1, 0)[0], (matrix, sizes)
    if case % 5:  # a part in double precision makes the whole so
        A = A + 0 * KroneckerOperator([[np.eye(3), None, None]]) @ double
    noise, x = 1000 * eps(A.dtype), train(rng, SHAPE, 2, rng.choice(DTYPES))
    vector, norm = dense(x).ravel(), np.linalg.norm(sizes)

    def check(found, expected, size=norm):
        assert np.linalg.norm(np.ravel(found) - np.ravel(expected)) <= noise * size

    for B in A, pickle.loads(pickle.dumps(A)), copy.deepcopy(A), A.H.H:
        check(B.to_dense(), matrix)
    check(krptt.norm(A), np.linalg.norm(matrix))
    check(krptt.round(A, rtol=noise / 2, atol=noise * norm / 2).to_dense(), matrix)
    check(krptt.kron(A, TTOperator.eye([1], dtype="f")).to_dense(), matrix)
    exact = krptt.round(A, full_output=True)
    assert exact[0].dtype == A.dtype
    check(exact[0].to_dense(), matrix)
    if exact[1].method == "exact":
        assert (np.abs(dense_matrix(exact[0]) - matrix) <= noise * matrix_and_sizes[1]).all()
    for y in (A @ x).evaluate(), krptt.round(A @ x, rng=rng):
        check(dense(y), matrix @ vector, norm * np.linalg.norm(vector))
    check((A @ x).to_dense(), matrix @ vector, norm * np.linalg.norm(vector))
    check(
        krptt.vdot(x, A @ x), np.vdot(vector, matrix @ vector), norm * np.vdot(vector, vector).real
    )

    shifted = A / (2 * norm or 1) + KroneckerOperator([{}], shape=SHAPE)
    b, whole = 0.3 * (x * x) + x, matrix / (2 * norm or 1) + np.eye(24)
    truth = 0.3 * vector**2 + vector
    for solver in krptt.amen, krptt.gmres:
        u, info = solver(shifted, b, rtol=10 * noise, rng=rng)
        residual = np.linalg.norm(whole @ dense(u).ravel() - truth) / np.linalg.norm(truth)
        assert residual <= 10 * noise
        assert info.residual == pytest.approx(residual, abs=noise / 10)


def test_single_parts_of_a_double_expression(rng):
    u, v = train(rng, [3] * 6, 7, "float32"), train(rng, [3] * 6, 2)
    truth = (dense(u) / 3) ** 4 + dense(v) / 1e6
    x = (u / 3) ** 4 + v / 1e6
    for found in krptt.round(x, rtol=1e-11, rng=rng).to_dense(), x.to_dense():
        assert np.linalg.norm(found - truth) <= 1e-11 * np.linalg.norm(truth)
    np.testing.assert_allclose(dense((u / 3).astype("d")), dense(u) / 3, rtol=1e-10)
    both = np.multiply.outer(dense(u) ** 2, [1.0])
    np.testing.assert_allclose(dense(krptt.kron(u * u, basis([0], 1))), both, atol=1e-15)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("form", ["terms", "sum", "product"])
def test_one_state_of_a_long_chain_is_kept(rng, form, dtype):
    d, state = 150, rng.integers(2, size=150)
    fields = chain(d, [Z.astype(dtype)], [X.astype(dtype)] * 2)
    mark = [np.diag(np.eye(2, dtype=dtype)[i]) for i in state]
    eye, projector = TTOperator.eye([2] * d, dtype=dtype), KroneckerOperator([mark])
    energy = d - 2.0 * state.sum()
    A, expected = {
        "terms": (KroneckerOperator([*fields.terms, mark]), energy + 1),
        "sum": (fields + eye - 1e3 * projector, energy - 999),
        "product": ((fields + eye / 2) @ (eye - 3 * projector), -2 * (energy + 0.5)),
    }[form]
    found, e = krptt.round(A), basis(state)
    assert krptt.vdot(e, found @ e) == pytest.approx(expected, rel=1e3 * eps(dtype), abs=1e-4)
    assert max(found.ranks) <= (8 if form == "product" else 4)


@pytest.mark.parametrize(
    ("build", "rank"),
    [
        (lambda d: chain(d, [X], [Z, Z]), 3),
        (lambda d: chain(d, [X, X], [Y, Y], [0.3 * Z, Z], [Z]), 5),
        (lambda d: chain(d, [X, X], [Z, X], [X, Z], [Z, Z]), 3),
        (lambda d: chain(d, [Z, Z], [Z / 2, None, Z], [X]), 4),
        (lambda d: chain(d, [Z, Z]) + chain(d, [X]) - 0.1j * chain(d, [Z, Z]).T, 3),
        (lambda d: chain(d, [Z]) @ chain(d, [Z]), 3),
        (lambda d: (H := chain(d, [X], [Z, Z])) @ H, 5),
        (lambda d: (H := chain(d, [X, X], [Y, Y], [Z, Z])) @ H, 9),
        (
            lambda d: KroneckerOperator(
                [{i: 0.7 ** (j - i) * Z, j: Z} for i, j in itertools.combinations(range(d), 2)],
                shape=[2] * d,
            ),
            3,
        ),
    ],
)
def test_local_hamiltonians_get_their_small_ranks(build, rank):
    assert max(krptt.round(build(24)).ranks) == rank
    x = TensorTrain.random([2] * 7, 8, rng=0)
    np.testing.assert_allclose(
        dense((krptt.round(build(7)) @ x).evaluate()), (build(7) @ x).to_dense(), atol=1e-12
    )


def test_a_cap_that_binds_rounds_in_the_frobenius_norm():
    H = chain(8, [X, X], [Z, Z], [Z])
    assert krptt.round(H, max_rank=4, full_output=True)[1].method == "exact"
    found, info = krptt.round(H, max_rank=2, full_output=True)
    assert max(found.ranks) == 2
    error = np.linalg.norm(found.to_dense() - H.to_dense()) / np.linalg.norm(H.to_dense())
    assert info.error == pytest.approx(error)


@pytest.mark.parametrize("dtype", DTYPES)
def test_entries_of_any_size_stay_apart(rng, dtype):
    limits, unit = np.finfo(dtype), 1j if np.dtype(dtype).kind == "c" else 1
    first, second, third = (gaussian(rng, (3, 3), dtype) for _ in range(3))
    first[0, 0] = second[0, 0] = limits.max**0.8
    tiny = (unit * 256 * float(limits.smallest_subnormal) * np.triu(np.ones((3, 3)))).astype(dtype)
    terms = [[first, None], [None, second], [third, tiny], [tiny, third]]
    wide = [[np.eye(3) if f is None else f.astype(complex) for f in term] for term in terms]
    matrices = [np.kron(*term) for term in wide]
    noise = 50 * eps(dtype) * sum(map(np.abs, matrices)) + float(limits.tiny)
    found = dense_matrix(krptt.round(KroneckerOperator(terms)))
    assert (np.abs(found - sum(matrices)) <= noise).all()


def test_terms_as_dicts():
    A = KroneckerOperator([{0: X, -1: Z}, {}, [None, Y, None]], shape=(2, 2, 2))
    expected = (
        np.kron(X, np.kron(np.eye(2), Z)) + np.eye(8) + np.kron(np.eye(2), np.kron(Y, np.eye(2)))
    )
    np.testing.assert_allclose(A.to_dense(), expected, atol=1e-15)
    np.testing.assert_allclose(
        krptt.kron(A.T, A).to_dense(), np.kron(expected.T, expected), atol=1e-15
    )
    for terms, shape, kind, text in [
        ([{0: X}], None, TypeError, "shape is needed"),
        ([{2: X}], (2, 2), ValueError, r"terms\[0\] names mode 2"),
        ([{1: X, -1: Z}], (2, 2), ValueError, "twice"),
        ([{"a": X}], (2, 2), TypeError, "a key of terms"),
        ([{0: X}], (3, 2), ValueError, r"shape\[0\] is 3"),
        ([[X]], (2, 2), ValueError, "has 1 factors"),
        ([{0: X}], (2, 0), ValueError, r"shape\[1\]"),
    ]:
        with pytest.raises(kind, match=text):
            KroneckerOperator(terms, shape=shape)


@pytest.mark.parametrize("kind", ["gates", "layers", "steps"])
def test_a_circuit_reports_its_true_error(rng, kind):
    d, x = 12, basis([0, 1] * 6)
    gate = scipy.linalg.expm(0.2j * (np.kron(X, X) + np.kron(Y, Y) + np.kron(Z, X)))
    gate, eye = TTOperator.from_dense(gate, [2, 2]), TTOperator.eye([2])
    layers = [krptt.kron(*[gate] * 6), krptt.kron(eye, *[gate] * 5, eye)]
    turns = [{0: np.cos(0.3) * np.eye(2)}], 1j * np.sin(0.3)
    circuit = {
        "gates": [
            KroneckerOperator([*turns[0], {k: turns[1] * P, k + 1: X}], shape=x.shape)
            for P in (Z, Y, X) * 3
            for k in range(d - 1)
        ],
        "layers": layers * 12,
        "steps": [krptt.round(layers[0] @ layers[1])] * 12,
    }[kind]
    lazy = exact = x
    for U in circuit:
        lazy, exact = U @ lazy, TensorTrain.from_dense((U @ exact).to_dense())
    y, info = krptt.round(lazy, rtol=1e-3, full_output=True, rng=rng)
    error = np.linalg.norm(dense(y) - dense(exact))
    assert error <= 1e-3
    assert error / 2 - 1e-12 <= info.error <= 2 * error + 1e-12


def test_an_unconfirmed_tolerance_is_not_called_a_miss(rng):
    """The bound on this operator's norm is far above what it does to x."""
    A = TTOperator(random_cores(rng, [(2, 2)] * 8, 3)) / 20 + TTOperator.eye([2] * 8)
    A, x = krptt.round(A + 1e3 * KroneckerOperator([[np.diag([1.0, 0])] * 8])), basis([1] * 8)
    P = KroneckerOperator([[np.diag([0, 1.0]), *[None] * 7]])
    lazy = functools.reduce(lambda y, _: P @ (A @ y), range(14), x)
    truth = np.linalg.matrix_power((P @ A).to_dense(), 14)[:, -1]
    with pytest.warns(krptt.AccuracyWarning, match="could not confirm"):
        y, info = krptt.round(lazy, rtol=1e-6, full_output=True, rng=rng)
    error = np.linalg.norm(dense(y).ravel() - truth) / np.linalg.norm(truth)
    assert not info.converged
    assert error / 2 - 1e-13 <= info.error <= 2 * error + 1e-13 < 2e-6


@pytest.mark.parametrize("kind", ["left", "right", "horner", "entrywise"])
@pytest.mark.slow
def test_nests_of_any_depth(kind):
    depth, x = 500 if kind == "horner" else 1100, TensorTrain.from_vectors([[1.0, 0.5], [1, -1]])
    gate = KroneckerOperator([[scipy.linalg.expm(0.01j * X), np.eye(2)]])
    eye, matrix = KroneckerOperator([{}], shape=(2, 2)), gate.to_dense()
    A, truth = gate, np.linalg.matrix_power(matrix, depth + 1)
    if kind == "horner":
        truth = sum(np.linalg.matrix_power(matrix / 2, k) for k in range(60))
    grow = {"left": lambda A: A @ gate, "horner": lambda A: eye + gate @ A / 2}
    for _ in range(depth * (kind != "entrywise")):
        A = grow.get(kind, gate.__matmul__)(A)
    y, expected = A @ x, truth @ dense(x).ravel()
    if kind == "entrywise":
        factor = TensorTrain.from_vectors([[1, 1.001], [-1, 1]])
        y = functools.reduce(operator.mul, [factor] * depth, x)
        expected = (dense(x) * dense(factor) ** depth).ravel()
    else:
        np.testing.assert_allclose(
            pickle.loads(pickle.dumps(A.H)).to_dense(), truth.T.conj(), atol=1e-10
        )
    for found in krptt.round(y, rtol=1e-10), pickle.loads(pickle.dumps(y)):
        np.testing.assert_allclose(found.to_dense().ravel(), expected, atol=1e-8)
    assert krptt.norm(y) == pytest.approx(np.linalg.norm(expected))


@pytest.mark.parametrize("solver", [krptt.amen, krptt.gmres])
@pytest.mark.parametrize("form", ["multiple", "sum", "transpose", "product"])
@pytest.mark.slow
def test_lazy_operators_on_long_modes_stay_sparse(rng, solver, form):
    n = 4000
    T, eye = laplacian(n) + scipy.sparse.eye(n, k=1) / 4, scipy.sparse.eye(n)
    first, second = KroneckerOperator([[T, None]]), KroneckerOperator([[None, T]])
    one = KroneckerOperator([[None, None]])
    A, apply = {
        "multiple": (
            -3j * KroneckerOperator([[eye + T / 9, None]]),
            lambda u: -3j * (u + T @ u / 9),
        ),
        "sum": (one + (first + second) / 20, lambda u: u + (T @ u + u @ T.T) / 20),
        "transpose": ((one + first / 9).T, lambda u: u + T.T @ u / 9),
        "product": (one + first @ (first + second) / 99, lambda u: u + T @ (T @ u + u @ T.T) / 99),
    }[form]
    b = TensorTrain.ones([n, n])
    tracemalloc.start()
    x, _ = solver(A, b, rtol=1e-6, rng=rng)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * n * n / 2  # half of one dense factor
    assert np.linalg.norm(apply(dense(x)) - 1) <= 1e-6 * n


@pytest.mark.parametrize("solver", [krptt.amen, krptt.gmres])
@pytest.mark.parametrize(("dtype", "shift"), [("float32", 1e-2), ("float64", 1e-9)])
def test_solvers_stop_at_the_round_off_floor(rng, solver, dtype, shift):
    """The solution is constant and large, so the terms of A x cancel by a factor of `shift`."""
    ring = (2 + shift) * np.eye(8) - np.roll(np.eye(8), 1, 0) - np.roll(np.eye(8), -1, 0)
    A = KroneckerOperator([{k: ring.astype(dtype)} for k in range(5)], shape=[8] * 5)
    with pytest.warns(krptt.AccuracyWarning, match="round-off") as seen:
        _, info = solver(A, TensorTrain.ones([8] * 5, dtype=dtype), rtol=eps(dtype), rng=rng)
    assert "singular" not in str(seen[0].message)
    assert info.residual <= 1e3 * eps(dtype) / shift
    assert info.iterations <= (8 if solver is krptt.amen else 100)


@pytest.mark.slow
def test_normal_equations_on_large_modes(rng):
    shift = scipy.sparse.csr_array(np.roll(np.eye(150), 7, 0))
    with warnings.catch_warnings(action="error"):
        x, _ = krptt.amen(2 * KroneckerOperator([[shift] * 3]), basis([9, 8, 7], 150), rng=rng)
    assert x[2, 1, 0] == pytest.approx(0.5, rel=1e-5)
