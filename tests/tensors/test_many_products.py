"""Operators from many terms, against their dense matrices."""

import itertools
import pickle
from functools import reduce

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from operators import kronecker_operator, tt_operator
from scipy.sparse.linalg import aslinearoperator
from support import DTYPES, dense, eps, gaussian, peak_bytes, train

import krptt
from benchmarks.inputs import molecules
from krptt import KroneckerOperator, TensorTrain, TTOperator
from krptt._contraction.terms.cover import minimum_cover

LOWER, Z = np.eye(2, k=1), np.diag([1.0, -1])
SIGNS = [np.array(signs) for signs in ([1, -1], [1, -1, -1], [1, 1], [-1, 1], [1, -1, 1])]
SHAPE = [len(signs) for signs in SIGNS]


def is_odd(matrix, signs):
    return bool(matrix[np.outer(signs, signs) < 0].any())


def embedded(k, matrix, has_parity):
    before = [
        np.diag(s) if has_parity and is_odd(matrix, SIGNS[k]) else np.eye(len(s)) for s in SIGNS[:k]
    ]
    return reduce(np.kron, [*before, matrix, *map(np.eye, SHAPE[k + 1 :])])


def random_terms(rng, count, dtype):
    """Multiples of a few even and odd factors, on modes that recur."""
    pools = [
        [
            gaussian(rng, (len(s),) * 2, dtype) * (np.outer(s, s) == kind)
            for kind in (1, 1, -1)
            if kind in np.outer(s, s)
        ]
        for s in SIGNS
    ]
    modes = (rng.integers(len(SHAPE), size=rng.integers(1, 6)).tolist() for _ in range(count))
    return [
        [(k, gaussian(rng, (), dtype) * pools[k][rng.integers(len(pools[k]))]) for k in term]
        for term in modes
    ]


def matrix_of(term, has_parity):
    return reduce(np.matmul, [embedded(k, matrix.astype("D"), has_parity) for k, matrix in term])


@pytest.mark.parametrize("has_parity", [False, True])
@pytest.mark.parametrize("count", [1, 4, 300])
@pytest.mark.parametrize("dtype", DTYPES)
def test_random_terms(rng, dtype, count, has_parity):
    terms, parity = random_terms(rng, count, dtype), SIGNS if has_parity else None
    A, x = KroneckerOperator(terms, shape=SHAPE, parity=parity), train(rng, SHAPE, 2, dtype)
    parts = [matrix_of(term, has_parity) for term in terms]
    matrix, noise = sum(parts), 200 * eps(dtype) * np.abs(parts).sum(axis=0).max()
    halves = [KroneckerOperator([term], shape=SHAPE, parity=parity) for term in terms[:20]]
    for found, expected in [
        (A, matrix),
        (krptt.round(A), matrix),
        (pickle.loads(pickle.dumps(A)), matrix),
        (pickle.loads(pickle.dumps(A.H)), matrix.conj().T),
        (krptt.round(sum(halves) - 2 * A.T), sum(parts[:20]) - 2 * matrix.T),
    ]:
        assert found.dtype == dtype
        np.testing.assert_allclose(found.to_dense(), expected, atol=noise)
    vector = dense(x).ravel()
    np.testing.assert_allclose((A @ x).to_dense().ravel(), matrix @ vector, atol=noise)
    values = [np.vdot(vector, part @ vector) for part in parts]
    np.testing.assert_allclose(krptt.expect(x, terms, bra=x, parity=parity), values, atol=noise)
    assert krptt.expect(x, terms[0], bra=x, parity=parity) == pytest.approx(values[0], abs=noise)


def test_a_cover_is_a_smallest_one(rng):
    for _ in range(200):
        edges = rng.random((rng.integers(1, 7), rng.integers(1, 7))) < rng.random()
        rows, columns = minimum_cover([np.flatnonzero(row).tolist() for row in edges])
        assert all(i in rows or j in columns for i, j in np.argwhere(edges))
        subsets = map(np.array, itertools.product([False, True], repeat=len(edges)))
        assert len(rows) + len(columns) == min(
            s.sum() + edges[~s].any(axis=0).sum() for s in subsets
        )


def test_a_molecule_has_the_rank_of_its_cover():
    H = molecules.hamiltonian("h8")
    assert max(krptt.round(H).ranks) <= 154
    assert max((H @ TensorTrain.ones([4] * 8)).evaluate().ranks) <= 154


@pytest.mark.slow
def test_the_ground_state_of_a_molecule():
    values = krptt.eigsh(molecules.hamiltonian("h8"), x0=molecules.first_guess("h8"), rng=0)[0]
    assert values[0] + molecules.integrals("h8")["core"] == pytest.approx(-4.3360657, abs=2e-7)


@pytest.mark.parametrize("copy", [np.array, np.ndarray.tolist, scipy.sparse.csr_array])
def test_equal_factors_are_found_by_their_content(rng, copy):
    h, d = rng.standard_normal((3, 3)), 12
    terms = [
        {i: copy(rng.random() * h), j: copy(rng.random() * h)}
        for i, j in itertools.combinations(range(d), 2)
    ]
    A = sum(KroneckerOperator([term], shape=[3] * d) for term in terms)
    assert max((A @ TensorTrain.ones([3] * d)).evaluate().ranks) <= d // 2 + 2


def test_strings_are_shared():
    def cost(d):
        A = KroneckerOperator([{k: LOWER} for k in range(d)], shape=[2] * d, parity=[1, -1])
        assert max((A @ TensorTrain.ones([2] * d)).evaluate().ranks) == 2

    cost(2)
    assert peak_bytes(lambda: cost(400)) < 5 * peak_bytes(lambda: cost(100))


@pytest.mark.parametrize(("dtype", "big"), [("d", 1e300), ("f", 1e30)])
def test_factors_whose_product_is_out_of_range(dtype, big):
    terms = [{0: big * Z.astype(dtype), 2: big * LOWER.astype(dtype)}, {1: Z.astype(dtype) / big}]
    A, x = KroneckerOperator(terms, shape=[2] * 3), TensorTrain.ones([2] * 3, dtype=dtype)
    for B in A, krptt.round(A), pickle.loads(pickle.dumps(A.T)):
        assert krptt.log_norm(B @ x) == pytest.approx(2 * np.log(big) + np.log(2), rel=1e-6)


@pytest.mark.parametrize(
    ("term", "kind", "text"),
    [
        ([(0, Z), (2, Z)], ValueError, r"terms\[0\] names mode 2"),
        ([(0, Z), (-3, Z)], ValueError, r"a mode of terms\[0\]"),
        ([(0.5, Z)], TypeError, r"a mode of terms\[0\]"),
        ([(0, Z), Z], TypeError, "item 1 is no such pair"),
        ([(0, Z), (0, np.eye(3))], ValueError, "cannot multiply factors of shapes"),
        ([(0, Z), (0, np.nan * Z)], ValueError, r"terms\[0\]\[0\] contains NaN"),
        ([((0, 0), np.eye(4))], ValueError, "names a mode twice"),
    ],
)
def test_bad_pairs(term, kind, text):
    with pytest.raises(kind, match=text):
        KroneckerOperator([term], shape=[2, 2])


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("build", [kronecker_operator, tt_operator])
def test_an_operator_times_arrays(rng, dtype, build):
    (A, a), (B, b) = (
        build(rng, (2, 3, 4), (3, 3, 2), dtype),
        tt_operator(rng, (3, 3, 2), (3, 3, 2), "f"),
    )
    for C, matrix in (A, a), (A @ B - 2j * A, a @ b - 2j * a):
        L, noise = aslinearoperator(C), 100 * eps(dtype) * np.abs(matrix).sum(axis=1).max()
        for shape in (18,), (18, 1), (18, 18), (18, 0):
            x = gaussian(rng, shape[::-1], dtype).T
            assert (C @ x).dtype == C.dtype
            np.testing.assert_allclose(C @ x, matrix @ x, atol=noise)
            np.testing.assert_allclose(L @ x if x.size else C @ x, matrix @ x, atol=noise)
        y = gaussian(rng, (24, 2), dtype)
        np.testing.assert_allclose(L.H @ y, matrix.conj().T @ y, atol=noise)


def test_a_matrix_too_large_to_form_times_a_vector():
    size = 2**18
    T = scipy.sparse.diags([-1.0, 2, -1], [-1, 0, 1], shape=(size, size))
    x = np.sin(np.arange(size))
    np.testing.assert_allclose(TTOperator.from_dense(T, [2] * 18) @ x, T @ x, atol=1e-12)


@pytest.mark.parametrize(
    ("x", "text"),
    [(np.ones(5), r"shape \(6,\)"), (np.ones((2, 3)), "got an array"), (np.full(6, np.inf), "NaN")],
)
def test_bad_arrays(x, text):
    with pytest.raises(ValueError, match=text):
        TTOperator.eye([2, 3]) @ x


@pytest.mark.parametrize("kinds", [[1], [1, -1]], ids=["even", "even and odd"])
def test_gates_on_fermions(rng, kinds):
    x, gates = train(rng, SHAPE, 3, "D"), []
    vector = dense(x).ravel()
    for _ in range(12):
        modes = rng.permutation(len(SHAPE))[: rng.integers(1, 4)].tolist()
        kind = 1 if modes == [2] else rng.choice(kinds)
        whole, own = 0, 0
        while np.ndim(own) == 0 or rng.random() < 0.6:
            odd = [k != 2 and rng.random() < 0.5 for k in modes]
            if (-1) ** sum(odd) == kind:
                factors = [
                    gaussian(rng, (SHAPE[k],) * 2, "D")
                    * (np.outer(SIGNS[k], SIGNS[k]) == 1 - 2 * o)
                    for k, o in zip(modes, odd, strict=True)
                ]
                whole = whole + matrix_of(zip(modes, factors, strict=True), True)
                # Among neighbours, a factor has the parity of the odd ones after it.
                signed = [
                    f * SIGNS[k] ** (sum(odd[j + 1 :]) % 2)
                    for j, (k, f) in enumerate(zip(modes, factors, strict=True))
                ]
                own = own + reduce(np.kron, signed)
        gates.append((own, modes))
        vector = whole @ vector
    y = krptt.apply_gates(x, gates, parity=SIGNS)
    np.testing.assert_allclose(dense(y).ravel(), vector, atol=1e-9 * np.abs(vector).max())


def test_a_gate_that_is_neither_even_nor_odd():
    with pytest.raises(ValueError, match=r"gates\[0\] is neither even nor odd"):
        krptt.apply_gates(TensorTrain.ones([2, 2]), [(Z + LOWER, 1)], parity=[1, -1])


@pytest.mark.parametrize(
    ("seed", "ranks"),
    [(18, (1, 4, 6, 7, 11, 12, 15, 10, 5, 2, 1)), (192, (1, 4, 7, 11, 14, 14, 12, 7, 4, 1))],
)
def test_ranks_that_the_smallest_cover_alone_misses(seed, ranks):
    """These are the ranks of release 0.4.0. From the cover, one column would have to cancel."""
    rng, pool = np.random.default_rng(seed), [LOWER + LOWER.T, Z, LOWER, LOWER.T]
    d = int(rng.integers(3, 11))
    terms = [
        {int(k): pool[rng.integers(4)] for k in rng.choice(d, rng.integers(1, 4), replace=False)}
        for _ in range(rng.integers(2, 60))
    ]
    A = krptt.round(KroneckerOperator(terms, shape=[2] * d))
    assert np.less_equal(A.ranks, ranks).all()
    exact = sum(reduce(np.kron, [term.get(k, np.eye(2)) for k in range(d)]) for term in terms)
    np.testing.assert_allclose(A.to_dense(), exact, rtol=1e-14)
