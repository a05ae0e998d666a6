"""What breaks a symmetry is dropped only if round-off could have made it."""

import numpy as np
import pytest
import scipy.linalg
from sectors import regauged
from support import dense, eps

import krptt
from krptt import KroneckerOperator, TensorTrain, TTOperator
from krptt.sweeps import CanonicalTrain, ProjectedOperator

X, Y, Z = np.array([[0.0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]]), np.diag([1.0, -1])


def as_cores(A):
    """Exactly, with one channel for each term."""
    eye = np.eye(2, dtype=A.dtype)
    terms = ([term.get(k, eye).ravel() for k in range(A.ndim)] for term in A.terms)
    cores = sum(map(TensorTrain.from_vectors, terms)).evaluate().cores
    return TTOperator([core.reshape(len(core), 2, 2, -1) for core in cores])


FORMS = {"terms": lambda A: A, "cores": as_cores, "rounded": krptt.round}


def neel(d, dtype="float64", modulo=0):
    x = TensorTrain.from_vectors(np.eye(2, dtype=dtype)[[0, 1] * (d // 2)])
    return x.with_charges([[0, 1]] * d, modulo=modulo)


def exchange(d, decay=None):
    pairs = [(i, j) for i in range(d) for j in range(i + 1, d if decay else min(i + 2, d))]
    terms = [{i: (j - i) ** -(decay or 0) * s, j: s} for i, j in pairs for s in (X, Y, Z)]
    return KroneckerOperator(terms, shape=[2] * d)


def assert_as_without_charges(A, x, rtol):
    exact = A @ x.with_charges(None)
    assert krptt.norm(A @ x) == pytest.approx(krptt.norm(exact), rel=rtol)
    assert krptt.norm(krptt.round(A @ x, rtol=rtol, rng=0) - exact) <= 2 * rtol * krptt.norm(exact)


@pytest.mark.parametrize("modulo", [0, 2])
@pytest.mark.parametrize(
    ("d", "dtype", "form"),
    [(d, dtype, form) for d, dtype in [(50, "d"), (20, "f")] for form in FORMS]
    + [(140, "d", "terms"), (140, "d", "cores"), (60, "f", "terms")],
)
def test_a_projector_of_tiny_entries(d, dtype, form, modulo):
    half = np.full((2, 2), 0.5, dtype)
    A = FORMS[form](KroneckerOperator([{}, dict.fromkeys(range(d), half)], shape=[2] * d))
    uniform = TensorTrain.from_vectors(np.full((d, 2), 0.5**0.5, dtype))
    x = uniform.with_charges([[0, 1]] * d, modulo=modulo, total=0 if modulo else d // 2)
    assert (A @ x).charges is None
    weight = krptt.norm(x) ** 2  # of the sector in the uniform state
    assert krptt.norm(A @ x) ** 2 == pytest.approx(weight + 3 * weight**2, rel=1e-3)


def test_a_projector_whose_entries_underflow():
    d = 1200
    A = KroneckerOperator([{}, dict.fromkeys(range(d), np.full((2, 2), 0.5))], shape=[2] * d)
    assert (A @ neel(d, modulo=2)).charges is None


@pytest.mark.parametrize(
    ("dtype", "penalty", "form"),
    [("f", 1e6, "terms"), ("f", 1e6, "cores"), ("f", 1e10, "terms"), ("d", 1e20, "terms")],
)
def test_a_penalty_does_not_hide_a_field(dtype, penalty, form):
    terms = [{1: np.diag([penalty, 0]).astype(dtype)}, {4: X.astype(dtype)}]
    A = FORMS[form](KroneckerOperator(terms, shape=[2] * 6))
    assert krptt.norm(A @ neel(6, dtype)) == pytest.approx(1, rel=1e-3)


def test_a_penalty_and_a_field_on_the_same_modes():
    penalties = [np.diag([0, 1e6]).astype("f"), np.diag([1e6, 0]).astype("f")] * 3
    terms = [{k: m} for k, penalty in enumerate(penalties) for m in (penalty, X.astype("f"))]
    A = KroneckerOperator(terms, shape=[2] * 6)
    assert krptt.norm(A @ neel(6, "f")) == pytest.approx(6**0.5, rel=1e-3)


@pytest.mark.parametrize("size", [5e-6, 1e-7, 1e-9])
def test_a_single_precision_operator_on_a_double_train(size):
    matrix, x = (np.eye(2) + size * X).astype("f"), neel(2)
    A = TTOperator([m.astype("f")[None, :, :, None] for m in (matrix, np.eye(2))])
    assert_as_without_charges(A, x, 1e-12)
    assert_as_without_charges(A + A @ A, x, 1e-12)
    psi = CanonicalTrain(x)
    psi.multiply(matrix, 0)
    assert dense(psi.to_train())[1, 1] == pytest.approx(size, rel=1e-6)
    ProjectedOperator(A, psi := CanonicalTrain(x))
    assert psi.to_train().charges is None
    with pytest.raises(ValueError, match="does not conserve"):
        krptt.eigsh(A, x0=x)


def test_a_flow_under_a_field_beside_a_penalty():
    terms = [{1: np.diag([1e17, 0])}, {0: X}]
    psi = CanonicalTrain(neel(4))
    H = ProjectedOperator(KroneckerOperator(terms, shape=[2] * 4), psi)
    assert psi.to_train().charges is None
    assert np.linalg.norm(H.local() @ psi.local) == pytest.approx(1)


@pytest.mark.parametrize("modes", [(0,), (0, 1), (0, 3)])
@pytest.mark.parametrize("with_trace", [False, True])
@pytest.mark.filterwarnings("ignore::krptt.AccuracyWarning")
def test_what_gates_drop_counts_in_the_error(modes, with_trace):
    first = np.eye(2) + 4e-6 * np.array([[0, 1e-4 if with_trace else -1], [1, 0]])
    matrix, count = np.kron(first, np.eye(2 ** (len(modes) - 1))).astype("f"), 300
    y, info = krptt.apply_gates(
        neel(4, "f"), [(matrix, modes)] * count, rtol=3e-4, full_output=True
    )
    vectors = [np.linalg.matrix_power(first, count)[:, 0], [0, 1], [1, 0], [0, 1]]
    missed = np.linalg.norm(dense(y) - dense(TensorTrain.from_vectors(vectors)))
    assert missed <= 3e-4 or (not info.converged and missed <= 1.1 * info.error)


@pytest.mark.parametrize("dtype", ["complex64", "complex128"])
@pytest.mark.parametrize("modes", [(2, 3), (1, 4)])
@pytest.mark.parametrize("step", [1, 1e-2, 1e-4])
def test_gates_with_round_off_keep_the_charges(rng, dtype, modes, step):
    h = np.kron(X, X) + np.kron(Y, Y) + 0.3 * np.kron(Z, Z) + 0.2 * np.kron(Z, np.eye(2))
    turn = np.linalg.qr(rng.standard_normal((4, 4)))[0].astype(dtype)
    gate = turn.T @ (turn @ scipy.linalg.expm(-1j * step * h).astype(dtype) @ turn.T) @ turn
    x = neel(6, dtype)
    y, info = krptt.apply_gates(x, [(gate, modes)] * 20, rtol=1e3 * eps(dtype), full_output=True)
    assert y.charges.total == 3
    assert info.converged


@pytest.mark.parametrize("decay", [None, 1.0, 6.0])
@pytest.mark.parametrize("form", ["rounded", "orthogonal", "regauged", "squared", "dense"])
def test_an_operator_with_round_off_keeps_the_charges(rng, decay, form):
    d = 6 if form in ("dense", "squared") else 14
    H = exchange(d, decay)
    A = krptt.round(H)
    cores = [core.reshape(len(core), 4, -1) for core in A.cores]
    if form == "orthogonal":
        cores = TensorTrain(cores).orthogonalize(d // 2).cores
    elif form == "regauged":
        cores = regauged(rng, cores)
    A = TTOperator([core.reshape(len(core), 2, 2, -1) for core in cores])
    if form == "squared":
        cores = [np.einsum("aijb,cjkd->acikbd", core, core) for core in A.cores]
        A, H = TTOperator([core.reshape(len(core) ** 2, 2, 2, -1) for core in cores]), H @ H
    elif form == "dense":
        A = TTOperator.from_dense(H.to_dense(), [2] * d)
    x = neel(d)
    assert (A @ x).charges.total == d // 2
    assert krptt.norm(A @ x - H @ x) <= 1e-11 * krptt.norm(H @ x)


@pytest.mark.parametrize("penalty", [1e20, 1e100])
def test_a_sum_of_operators_loses_no_whole_factor(penalty):
    parts = [{1: np.diag([penalty, 0])}], [{0: X}]
    A = sum(KroneckerOperator(terms, shape=[2] * 4) for terms in parts)
    assert krptt.norm(A @ neel(4)) == pytest.approx(1)
