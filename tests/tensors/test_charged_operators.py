"""Operators that hold blocks, against their dense matrices."""

import itertools

import numpy as np
import pytest
import scipy.linalg
from support import DTYPES, METHODS, eps, gaussian, public_round_trip

import krptt
from krptt import KroneckerOperator, TensorTrain, TTOperator

X, Y, Z = np.array([[0.0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]]), np.diag([1.0, -1])
# The charges of the modes, and the group.
CASES = {
    "U(1)": ([[0, 1], [0, 1, 2], [0, 1], [1, 0, 1], [0, 1]], 0),
    "Z3": ([[0, 1, 2]] * 4, 3),
    "two kinds": ([[[0, 0], [0, 1], [1, 0], [1, 1]]] * 3, [0, 2]),
}


def sums_of(modes, modulo):
    rows = [np.reshape(mode, (len(mode), -1)) for mode in modes]
    return np.array([sum(choice) for choice in itertools.product(*rows)])


def conserving(rng, case, dtype, shift=0):
    """A random operator of full rank that adds `shift` to each kind, and its matrix."""
    modes, modulo = CASES[case]
    sums, shape = sums_of(modes, modulo), list(map(len, modes))
    fits = ~((sums[:, None] - sums - shift) % np.where(modulo, modulo, 99)).any(axis=2)
    matrix = gaussian(rng, fits.shape, dtype) * fits
    return TTOperator.from_dense(matrix, shape).with_charges(modes, modulo=modulo), matrix


def distance(A, matrix):
    return np.linalg.norm(A.to_dense() - matrix) / np.linalg.norm(matrix)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("case", CASES)
def test_arithmetic_keeps_the_blocks(rng, case, dtype, tmp_path):
    (A, a), (B, b) = conserving(rng, case, dtype), conserving(rng, case, dtype, 1)
    A, eye = krptt.round(A, max_rank=6, rng=rng), TTOperator.eye(A.input_shape, dtype=dtype)
    a, noise = A.to_dense(), 1000 * eps(dtype)
    krptt.save(tmp_path / "B.npz", B)
    krptt.save(tmp_path / "sum.npz", 2 * A + eye)
    for found, expected, shift in [
        (B, b, 1),
        (B.H, b.conj().T, -1),
        (B.T, b.T, -1),
        (B.conj(), b.conj(), 1),
        (A @ B - 2j * B, a @ b - 2j * b, 1),
        (A @ eye - A.T, a - a.T, 0),
        (A + KroneckerOperator([{}], shape=A.input_shape), a + np.eye(len(a)), 0),
        (public_round_trip(B), b, 1),
        (public_round_trip(A + A), 2 * a, 0),
        (krptt.load(tmp_path / "B.npz"), b, 1),
        (krptt.load(tmp_path / "sum.npz"), 2 * a + np.eye(len(a)), 0),
    ]:
        total = shift % np.where(CASES[case][1], CASES[case][1], 99)
        for C in found, krptt.round(found, center=1, rng=rng):
            assert np.array_equal(np.mod(C.charges.total, 99), total)
            assert distance(C, expected) <= noise
    assert krptt.norm(A @ B) == pytest.approx(np.linalg.norm(a @ b), rel=noise)
    assert krptt.vdot(A, A.H) == pytest.approx(
        np.vdot(a, a.conj().T), abs=noise * krptt.norm(A) ** 2
    )
    assert A.trace() == pytest.approx(a.trace(), abs=noise * krptt.norm(A))
    assert B.nbytes < sum(core.nbytes for core in B.cores) / 2
    assert (A + B).charges is krptt.round(A + B).charges is A.with_charges(None).charges is None


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("goal", [{"rtol": 0.5}, {"max_rank": 5}, {"cutoff": 0.02}])
def test_round_keeps_the_blocks_at_any_goal(rng, goal, method):
    A, a = conserving(rng, "U(1)", "d", 1)
    B, info = krptt.round(A, method=method, rng=rng, full_output=True, **goal)
    best = distance(krptt.round(A.with_charges(None), method="svd", **goal), a)
    assert not B.to_dense()[a == 0].any()
    assert distance(B, a) <= goal.get("rtol", 1.25 * best)
    assert info.error == pytest.approx(distance(B, a), rel=0.3)
    x = TensorTrain.ones(A.input_shape).with_charges(CASES["U(1)"][0], total=3)
    assert krptt.round(B @ x).charges.total == 4


def long_range(d):
    pairs = itertools.combinations(range(d), 2)
    terms = [{i: (j - i) ** -2.0 * s, j: s} for i, j in pairs for s in (X, Y, Z)]
    return KroneckerOperator(terms, shape=[2] * d)


def test_the_error_of_eigsh_names_the_remedy_and_that_works(rng):
    H, modes = long_range(10), [[0, 1]] * 10
    x0 = TensorTrain.from_vectors(np.eye(2)[[0, 1] * 5]).with_charges(modes)
    mixed = krptt.round(H, max_rank=6, method="krp", rng=rng)
    with pytest.raises(ValueError, match=r"round A\.with_charges"):
        krptt.eigsh(mixed + mixed.H, x0=x0)
    small = krptt.round(H.with_charges(modes), max_rank=6, rng=rng)
    half = sums_of(modes, 0)[:, 0] == 5
    # The cap may cut between a raising and a lowering term, so only the mean is Hermitian.
    sector = small.to_dense()[half][:, half]
    lowest = np.linalg.eigvalsh((sector + sector.conj().T) / 2)[0]
    values, _, _ = krptt.eigsh(krptt.round((small + small.H) / 2), x0=x0, rng=rng)
    assert values == pytest.approx([lowest], rel=1e-7)


@pytest.mark.parametrize("n", [2, 9])
def test_a_thermal_state(n):
    d, lower = 6 if n == 2 else 2, np.diag(np.arange(1.0, n) ** 0.5, 1)
    terms = [[(i, lower.T), (j, lower)] for i in range(d) for j in range(d) if abs(i - j) <= 1]
    H, modes = KroneckerOperator(terms, shape=[n] * d), [range(n)] * d
    rho = krptt.expm_multiply(H, TTOperator.eye([n] * d).with_charges(modes), -0.3, rng=0)[0]
    assert rho.charges.total == 0
    assert distance(rho, scipy.linalg.expm(-0.3 * H.to_dense())) <= 2e-5


def test_modes_without_a_size_and_the_zero_operator():
    A = KroneckerOperator([[0 * Z, None]]).with_charges([[0, 1], [0, 1, 2]])
    assert (A.input_shape, A.charges.total, krptt.norm(A)) == ((2, 3), 0, 0)


@pytest.mark.parametrize(
    ("A", "charges", "text"),
    [
        (KroneckerOperator([[X, Z]]), [[0, 1]] * 2, "A does not conserve these charges"),
        (KroneckerOperator([[Z, Z]]), [[0, 1]], "one array per mode"),
        (KroneckerOperator([[Z, Z]]), [[0, 1], [0, 1, 2]], r"charges\[1\]"),
        (KroneckerOperator([[Z, np.ones((3, 2))]]), [[0, 1]] * 2, "must be square"),
    ],
)
def test_bad_charges(A, charges, text):
    with pytest.raises(ValueError, match=text):
        A.with_charges(charges)


@pytest.mark.parametrize("change", [{"bond_1": [0, 7]}, {"blocks_0": [1.0]}, {"krptt_version": 2}])
def test_a_corrupt_file(tmp_path, change):
    krptt.save(path := tmp_path / "H.npz", long_range(3).with_charges([[0, 1]] * 3))
    with np.load(path) as file:
        members = dict(file)
    np.savez(path, **members | change)
    with pytest.raises(ValueError, match="corrupt"):
        krptt.load(path)
