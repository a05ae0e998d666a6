"""`parity` against Jordan-Wigner matrices, free fermions and exact diagonalisation."""

import functools
import pickle

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from sectors import Case, flat
from support import gaussian

import krptt
from examples import hubbard
from krptt import KroneckerOperator, TensorTrain

C, N, P = np.array([[0.0, 1], [0, 0]]), np.diag([0.0, 1]), [1, -1]


def on_chain(factor, k, signs, is_odd):
    before = [np.diag(s) if is_odd else np.eye(len(s)) for s in signs[:k]]
    return functools.reduce(np.kron, [*before, factor, *(np.eye(len(s)) for s in signs[k + 1 :])])


def test_factors_multiply_in_the_order_of_their_dict(rng):
    signs = [np.array(s) for s in ([1, -1], [1, 1, 1], [-1, 1, -1], [1, -1, -1, 1], [1, -1])]
    shape, terms, truths = [len(s) for s in signs], [], []
    for _ in range(30):
        terms.append({})
        truths.append(np.eye(np.prod(shape)))
        for k in rng.permutation(5)[: rng.integers(5) + 1].tolist():
            is_odd = k != 1 and rng.random() < 0.7
            mask = (signs[k][:, None] != signs[k]) == is_odd
            terms[-1][k] = gaussian(rng, mask.shape, "complex128") * mask
            truths[-1] = truths[-1] @ on_chain(terms[-1][k], k, signs, is_odd)
    A = KroneckerOperator(terms, shape=shape, parity=signs)
    for found, truth in (
        (A, sum(truths)),
        (A.H.conj(), sum(truths).T),
        (pickle.loads(pickle.dumps(A)), sum(truths)),
    ):
        np.testing.assert_allclose(found.to_dense(), truth, atol=1e-12)
    x, y = (TensorTrain.random(shape, 3, dtype=complex, rng=rng) for _ in range(2))
    values = [np.vdot(flat(y), truth @ flat(x)) for truth in truths]
    np.testing.assert_allclose(krptt.expect(x, terms, bra=y, parity=signs), values, atol=1e-12)


def test_a_matrix_on_two_modes_is_written_for_neighbours():
    hop, options = np.kron(C.T, C), {"shape": [2] * 5, "parity": P}
    for i, j in (1, 2), (0, 4), (3, 1):
        joint, apart = (
            [term] for term in ({(i, j): hop, 2 + (j == 2): C}, {i: C.T, j: C, 2 + (j == 2): C})
        )
        found, truth = (KroneckerOperator(terms, **options).to_dense() for terms in (joint, apart))
        np.testing.assert_allclose(found, truth)
        assert truth.any()


@pytest.mark.parametrize("with_charges", [False, True])
def test_free_fermions(rng, with_charges):
    d, count = 10, 4
    h = gaussian(rng, (d, d), "complex128")
    h += h.T.conj()
    terms = [
        {i: h[i, j] * C.T, j: scipy.sparse.csr_array(C)} if i != j else {i: h[i, i] * N}
        for i, j in np.ndindex(d, d)
    ]
    levels, orbitals = scipy.linalg.eigh(h)
    potential = [{k: -levels[count - 1 : count + 1].mean() * N} for k in range(d)]
    H = KroneckerOperator(terms + ([] if with_charges else potential), shape=[2] * d, parity=P)
    start = TensorTrain.from_vectors(np.eye(2)[[1] * count + [0] * (d - count)])
    x0 = start.with_charges([[0, 1]] * d) if with_charges else None
    (x,) = krptt.eigsh(H, x0=x0, rtol=1e-9, rng=rng)[1]
    filled = orbitals[:, :count] @ orbitals[:, :count].T.conj()
    np.testing.assert_allclose(krptt.expect(x, C.T, C, parity=P), filled.T, atol=1e-7)
    np.testing.assert_allclose(krptt.expect(x, C, C.T, parity=P), np.eye(d) - filled, atol=1e-7)
    removal = KroneckerOperator(
        [{k: orbitals[k, 0].conj() * C} for k in range(d)], shape=x.shape, parity=P
    )
    hole = krptt.round(removal @ x)
    np.testing.assert_allclose(krptt.expect(x, C, bra=hole, parity=P), orbitals[:, 0], atol=1e-7)
    assert not with_charges or hole.charges.total == count - 1


def test_pairs_of_even_and_odd_matrices(rng):
    signs, x = [np.array(P)] * 4, TensorTrain.random([2] * 4, 3, rng=rng)
    a, b = [C, N, C.T, None], [N, C, C, C.T]
    A, B = (
        [np.eye(16) if m is None else on_chain(m, k, signs, m is not N) for k, m in enumerate(row)]
        for row in (a, b)
    )
    truth = np.array([[flat(x) @ m @ n @ flat(x) for n in B] for m in A]) / (flat(x) @ flat(x))
    np.testing.assert_allclose(krptt.expect(x, a, b, parity=P), truth, atol=1e-12)


def test_the_hubbard_example_against_exact_diagonalisation():
    sites, signs = 5, [np.array(P)] * 10
    c = [scipy.sparse.csr_array(on_chain(C, k, signs, True)) for k in range(2 * sites)]
    hops = sum(-c[k].T @ c[k + 2] for k in range(2 * sites - 2))
    H = (
        hops + hops.T + sum(4 * c[k].T @ c[k] @ c[k + 1].T @ c[k + 1] for k in range(0, 10, 2))
    ).toarray()
    mask = Case([[[0, 0], [1, 0]], [[0, 0], [0, 1]]] * sites, 0, (3, 2)).mask()
    energy, state = hubbard.ground_state(sites, 4.0, rtol=1e-8)
    assert energy == pytest.approx(scipy.linalg.eigvalsh(H[mask][:, mask])[0], rel=1e-10)
    assert state.charges.total == (3, 2)


@pytest.mark.parametrize(
    ("term", "parity", "text"),
    [
        ({0: C + N}, P, "neither even nor odd"),
        ({(0, 1): np.kron(C, C + N)}, P, "neither even nor odd"),
        ({0: C}, [1, 0], "a 1 or a -1"),
        ({0: C}, [1, -1, 1], "a 1 or a -1"),
        ({0: C}, [P] * 2, r"one per mode \(3\)"),
        ({0: np.eye(3)}, P, "shape"),
    ],
)
def test_bad_parities(term, parity, text):
    with pytest.raises(ValueError, match=text):
        KroneckerOperator([term], shape=[2] * 3, parity=parity)
    with pytest.raises(ValueError, match=text):
        krptt.expect(TensorTrain.ones([2] * 3), term, parity=parity)
