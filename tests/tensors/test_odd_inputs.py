"""Inputs at the edges: zeros beside charges, endless iterators, and memory that could grow."""

import itertools

import numpy as np
import pytest
import scipy
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from sectors import CASES, assert_close, embedded
from support import dense, gaussian, peak_bytes

import krptt
from krptt import KroneckerOperator, TensorTrain
from krptt.sweeps import CanonicalTrain, ProjectedOperator

DOWN = np.array([[0.0, 1], [0, 0]])
HOPS = [{k: a, k + 1: a.T} for k in range(5) for a in (DOWN, DOWN.T)]
H = KroneckerOperator(HOPS, shape=[2] * 6)


def basis(indices, charges=None):
    x = TensorTrain.from_vectors(np.eye(2)[indices])
    return x.with_charges(charges or [[0, 1]] * len(indices))


ZEROS = {
    "zeros": lambda: TensorTrain.zeros([2] * 6),
    "a product": lambda: H @ TensorTrain.zeros([2] * 6),
    "a multiple": lambda: 0 * TensorTrain.random([2] * 6, 3, rng=0),
    "a lazy multiple": lambda: 0 * (H @ TensorTrain.ones([2] * 6)),
    "a zero core": lambda: TensorTrain.from_vectors([[1, 1]] * 5 + [[0, 0]]),
}


@pytest.mark.parametrize("name", ZEROS)
def test_zeros_keep_the_charges_in_any_order(name):
    zero, x = ZEROS[name](), basis([1, 0, 0, 0, 0, 0])
    for total in zero + x, x + zero, sum([x], zero), zero - (zero - x):
        assert total.charges.total == krptt.round(total).charges.total == 1
        assert_close(total.evaluate(), dense(x).ravel(), 1e-15)
        assert ((H + H @ H) @ total).charges.total == 1
    assert krptt.eigsh(H, x0=zero + x, rng=0)[0] == pytest.approx([-2 * np.cos(np.pi / 7)])


@pytest.mark.parametrize(("dtype", "gap"), [("f", 1e-4), ("d", 1e-10)])
@pytest.mark.parametrize("more", [0, 1, 2])
def test_the_norm_of_a_difference_on_few_charged_modes(dtype, gap, more):
    vectors = ([np.array([0.6, 0.8, e], dtype), *np.ones((more, 1), dtype)] for e in (0, gap))
    x, y = (TensorTrain.from_vectors(v).with_charges([[0, 0, 0]] + [[0]] * more) for v in vectors)
    assert krptt.norm(x - y) == pytest.approx(gap, rel=0.01)
    assert krptt.norm(krptt.round(x - y, rtol=0.1)) == pytest.approx(gap, rel=0.01)


@pytest.mark.parametrize("power", [500, 512, 10**6 + 1])
def test_a_high_power(power):
    vectors = np.array([[1, -1, 0.5], [1, 1 - 1e-6, 0]] * 2)
    x = TensorTrain.from_vectors(vectors)
    with np.errstate(under="ignore"):
        truth = dense(x) ** power
        np.testing.assert_allclose(dense(krptt.round(x**power)), truth, atol=1e-9)
        np.testing.assert_allclose(dense((x**power).evaluate()), truth, atol=1e-9)
        assert (x**power).sum() == pytest.approx(truth.sum(), abs=1e-8)


def test_a_high_power_that_cannot_be_formed(rng):
    with pytest.raises(MemoryError):
        (TensorTrain.random([2] * 60, 2, rng=rng) ** 500).evaluate()


@pytest.mark.parametrize("index", [True, np.False_, (0, True), (True, 0), (..., False)])
def test_a_bool_is_no_index(index):
    with pytest.raises(TypeError, match="an index holds"):
        TensorTrain.ones([3, 4])[index]


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("charges", lambda x: x.with_charges(itertools.repeat([0, 1]))),
        ("max_rank", lambda x: krptt.round(x, max_rank=itertools.count(1))),
        ("ranks", lambda x: TensorTrain.random(x.shape, itertools.count(1))),
        ("axis", lambda x: x.sum(itertools.count())),
        ("weights", lambda x: x.sum(weights=itertools.repeat([1, 1]))),
        ("weights", lambda x: krptt.linear_combination([x], itertools.count())),
        ("shape", lambda x: TensorTrain.ones(itertools.repeat(2))),
        ("parity", lambda x: KroneckerOperator(HOPS, shape=x.shape, parity=itertools.cycle([1]))),
    ],
)
def test_an_endless_iterator(name, call):
    with pytest.raises(ValueError, match=f"{name} must be a sequence of at most"):
        call(TensorTrain.ones([2] * 6))


def saved(path, bonds, blocks):
    members = {f"mode_{k}": [0, 1] for k in range(3)}
    members |= {f"bond_{k + 1}": bond for k, bond in enumerate(bonds)}
    members |= {f"blocks_{k}": np.array(values, float) for k, values in enumerate(blocks)}
    np.savez(path / "x.npz", krptt_version=2, kind="charged train", ndim=3, modulo=0, **members)
    return path / "x.npz"


def test_a_file_whose_sectors_do_not_connect(tmp_path):
    with pytest.raises(ValueError, match="no entry has any of the charges in bond_3"):
        krptt.load(saved(tmp_path, [[0, 7], [0, 7], [7]], [[1], [1, 2], [1]]))


def test_a_file_with_sectors_that_lead_nowhere(tmp_path):
    x = krptt.load(saved(tmp_path, [[0, 7], [0, 7], [1]], [[2], [3, 5], [7]]))
    for y in x, krptt.round(x), krptt.round(x + x, max_rank=1) / 2, CanonicalTrain(x).to_train():
        assert_close(y, 42 * np.eye(8)[1], 1e-14)
    assert krptt.norm(x) == pytest.approx(42)


def test_the_conjugate_of_a_linear_operator(rng):
    matrix = gaussian(rng, (3, 2), "complex128")
    A = KroneckerOperator([[aslinearoperator(matrix)]]).conj()
    for B, truth in (A, matrix.conj()), (A.T, matrix.T.conj()), (A.H, matrix.T), (A.conj(), matrix):
        np.testing.assert_allclose(B.to_dense(), truth, atol=1e-14)
    A = KroneckerOperator([[LinearOperator((3, 2), matrix.dot, dtype=complex)]]).conj()
    np.testing.assert_allclose(A.to_dense(), matrix.conj(), atol=1e-14)
    with pytest.raises(TypeError, match="needs rmatvec"):
        A.H  # noqa: B018


@pytest.mark.skipif(np.lib.NumpyVersion(scipy.__version__) < "1.18.0", reason="needs SciPy 1.18")
@pytest.mark.parametrize("has_charges", [False, True])
@pytest.mark.parametrize("batch", [(1,), (3,), (2, 3), (0,)])
@pytest.mark.parametrize("dtype", ["float64", "complex128"])
def test_a_local_operator_takes_batches(rng, has_charges, batch, dtype):
    x = TensorTrain.random([2] * 6, 4, rng=rng)
    psi = CanonicalTrain(x.with_charges([[0, 1]] * 6, total=3) if has_charges else x)
    psi.focus(2, 3)
    A = ProjectedOperator(KroneckerOperator(HOPS[::2], shape=x.shape), psi).local()
    matrix, size = A.to_dense(), A.shape[0]
    vectors, columns = (gaussian(rng, (*batch, *end), dtype) for end in ([size], [size, 2]))
    np.testing.assert_allclose(A.matvec(vectors), vectors @ matrix.T, atol=1e-13)
    np.testing.assert_allclose(A.rmatvec(vectors), vectors @ matrix, atol=1e-13)
    np.testing.assert_allclose(A.matmat(columns), matrix @ columns, atol=1e-13)
    np.testing.assert_allclose(A.rmatmat(columns), matrix.T @ columns, atol=1e-13)
    np.testing.assert_allclose(A.shifted(2) @ columns, matrix @ columns - 2 * columns, atol=1e-13)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("which", [0, 1])
@pytest.mark.parametrize("shifts", [False, True])
def test_a_matrix_on_one_of_two_charged_modes(rng, name, which, shifts):
    case = CASES[name]
    for start in range(len(case.shape) - 1):
        (x, v), k = case.train(rng), start + which
        matrix = case.matrix(rng, [k], shift=shifts * (case.rows(k)[-1] - case.rows(k)[0]))
        psi, truth = CanonicalTrain(x), embedded(matrix, [k], case.shape) @ v
        psi.focus(start, start + 2)
        psi.multiply(matrix, k)
        np.testing.assert_allclose(dense(y := psi.to_train()).ravel(), truth, atol=1e-13)
        assert y.charges or not truth.any()


def test_the_memory_of_a_matrix_on_one_of_two_charged_modes(rng):
    x = TensorTrain.random([40] * 3, 3, rng=rng)
    psi = CanonicalTrain(x.with_charges([np.arange(40) % 2] * 3, modulo=2, total=0))
    psi.focus(0, 2)
    for k in 0, 1:
        assert peak_bytes(lambda k=k: psi.multiply(np.eye(40), k)) < 30 * psi.local.nbytes


def test_the_memory_of_a_factor_on_two_modes(rng):
    h = rng.standard_normal((144, 144))
    assert peak_bytes(lambda: KroneckerOperator([{(0, 1): h}], shape=[12, 12])) < 30 * h.nbytes


@pytest.mark.parametrize("axis", [0, 2])
def test_the_memory_of_many_parts_joined(rng, axis):
    parts = [TensorTrain.random([2, 3, 3], 2, rng=rng) for _ in range(100)]
    whole = np.concatenate(parts, axis)
    np.testing.assert_allclose(dense(whole), np.concatenate([*map(dense, parts)], axis), atol=1e-14)
    assert peak_bytes(lambda: np.concatenate(parts, axis)) < 4 * whole.nbytes


@pytest.mark.parametrize("indices", [[0, 1] * 18, [1] * 17 + [0] * 19, [0] * 30 + [1] * 6])
def test_the_memory_of_a_zero_result(indices):
    x = basis(indices, [[[0, 0], [1, k]] for k in range(36)])
    empty, full = (KroneckerOperator([{indices.index(i): DOWN}], shape=x.shape) for i in (0, 1))
    assert peak_bytes(lambda: krptt.round(empty @ x)) < 4 * peak_bytes(
        lambda: krptt.round(full @ x)
    )
    assert krptt.norm(krptt.round(empty @ x)) == 0


@pytest.mark.parametrize("modulo", [[0, 0], [0, 37], [2, 0]])
def test_a_total_is_accepted_exactly_if_an_entry_has_it(rng, modulo):
    charges = [np.array([[0, 0], [1, q]]) for q in rng.integers(0, 40, 9)]
    sums = np.array([*map(sum, itertools.product(*charges))])
    possible = {*map(tuple, np.where(modulo, sums % np.maximum(modulo, 1), sums).tolist())}
    zeros = TensorTrain.zeros([2] * 9)
    for total in zip(
        rng.integers(0, modulo[0] or 10, 40), rng.integers(0, modulo[1] or 200, 40), strict=True
    ):
        if total in possible:
            assert zeros.with_charges(charges, modulo=modulo, total=total).charges.total == total
        else:
            with pytest.raises(ValueError, match="no entry"):
                zeros.with_charges(charges, modulo=modulo, total=total)
