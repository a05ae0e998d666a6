"""Gates, measurements and other orders of the modes, against dense NumPy."""

import itertools

import numpy as np
import pytest
import scipy.linalg
from support import (
    DTYPES,
    decaying_cores,
    dense,
    dense_matrix,
    eps,
    error,
    gaussian,
    random_cores,
    train,
)

import krptt
from benchmarks.inputs import physics
from krptt import KroneckerOperator, TensorTrain, TTOperator

SHAPE = (2, 3, 1, 2, 4, 2, 2)


def applied(values, matrix, modes):
    modes, sizes = list(modes), [values.shape[k] for k in modes]
    moved = np.tensordot(
        matrix.reshape(sizes * 2), values, (range(len(modes), 2 * len(modes)), modes)
    )
    return np.moveaxis(moved, range(len(modes)), modes)


def random_gates(rng, shape, count, dtype, strength=1.0, unitary=1.0):
    for _ in range(count):
        modes = rng.choice(len(shape), rng.integers(1, 3), replace=False).tolist()
        if len(modes) == 2 and rng.random() < 0.5 and modes[0]:
            modes[1] = modes[0] - 1
        size = np.prod([shape[k] for k in modes])
        matrix = (np.eye(size) + strength * gaussian(rng, (size, size), dtype)).astype(dtype)
        yield np.linalg.qr(matrix)[0] if rng.random() < unitary else matrix, modes


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("unitary", [1.0, 0.5, 0.0])
def test_any_gates_in_any_order(rng, dtype, unitary):
    x, gates = train(rng, SHAPE, 2, dtype), list(random_gates(rng, SHAPE, 30, dtype, 0.2, unitary))
    truth = dense(x)
    for gate in gates:
        truth = applied(truth, *gate)
    y, info = krptt.apply_gates(1e200 * x, iter(gates), full_output=True)
    assert (y.dtype, info.converged) == (dtype, True)
    assert error(y / 1e200, truth) <= 300 * eps(dtype)
    assert info.norm == pytest.approx(1e200 * np.linalg.norm(truth), rel=300 * eps(dtype))


@pytest.mark.parametrize("rtol", [0.3, 1e-2, 1e-4, 1e-8])
def test_the_tolerance_is_for_the_whole_circuit(rng, rtol):
    x = TensorTrain.from_vectors(gaussian(rng, (12, 2)))
    truth, gates = dense(x), list(random_gates(rng, x.shape, 60, "complex128", rtol**0.5 / 20))
    for gate in gates:
        truth = applied(truth, *gate)
    y, info = krptt.apply_gates(x, gates, rtol=rtol, full_output=True)
    assert error(y, truth) <= rtol
    assert error(y, truth) / 3 <= info.error <= 3 * error(y, truth)
    assert y.nbytes < krptt.apply_gates(x, gates).nbytes
    assert error(krptt.apply_gates(x, gates, atol=rtol * np.linalg.norm(truth)), truth) <= rtol


def test_a_cap_holds_at_every_bond(rng):
    x, gate = TensorTrain(decaying_cores(rng, [2] * 10, 2)), next(random_gates(rng, [2, 2], 1, "d"))
    with pytest.warns(krptt.AccuracyWarning, match="max_rank"):
        y, info = krptt.apply_gates(x, [gate], rtol=1e-9, max_rank=4, full_output=True)
    truth = applied(dense(x), *gate)
    assert (max(y.ranks), info.converged) == (4, False)
    assert error(y, truth) <= 1.1 * error(TensorTrain.from_dense(truth, max_rank=4), truth)
    assert info.error == pytest.approx(error(y, truth), rel=0.1)


def test_gates_that_scale_or_annihilate():
    x, flip = TensorTrain.ones([2] * 5), np.eye(4)[::-1]
    y = krptt.apply_gates(x, [(1e300 * flip, (k % 4, k % 4 + 1)) for k in range(50)])
    assert krptt.log_norm(y) == pytest.approx(50 * np.log(1e300) + 2.5 * np.log(2))
    assert krptt.norm(krptt.apply_gates(x, [(0 * flip, (0, 3)), (flip, (1, 2))], rtol=0.1)) == 0


@pytest.mark.parametrize("dtype", DTYPES)
def test_expectation_values(rng, dtype):
    x = train(rng, SHAPE, 3, dtype)
    a, b = ([gaussian(rng, (n, n), dtype) for n in SHAPE] for _ in "ab")
    unit, close = dense(x) / np.linalg.norm(dense(x)), {"atol": 300 * eps(dtype)}
    singles = [np.vdot(unit, applied(unit, a[i], [i])) for i in range(7)]
    np.testing.assert_allclose(krptt.expect(1e-300 * x, a), singles, **close)
    for second in a, b:
        found = krptt.expect(x + x, a, second)
        assert found.dtype == dtype
        for i, j in itertools.product(range(7), repeat=2):
            exact = np.vdot(unit, applied(applied(unit, second[j], [j]), a[i], [i]))
            np.testing.assert_allclose(found[i, j], exact, **close)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("shape", [(3, 2, 4), (2, 60)])
def test_samples_have_the_right_frequencies(rng, dtype, shape):
    x, count = train(rng, shape, 2, dtype), 40_000
    weights = np.abs(dense(x)) ** 2 / np.linalg.norm(dense(x)) ** 2
    density = (x * x.conj()).real.evaluate()
    for indices in (
        (1e250 * x).sample(count, rng=rng),
        density.sample(count, squared=False, rng=rng),
    ):
        found = np.zeros(shape)
        np.add.at(found, tuple(indices.T), 1)
        assert (np.abs(found - count * weights) <= 5.5 * np.sqrt(count * weights) + 3).all()
    assert x.sample(0).shape == (0, len(shape))


@pytest.mark.parametrize("dtype", DTYPES)
def test_all_spectra(rng, dtype):
    x = 3 * train(rng, SHAPE, 5, dtype)
    spectra = x.singular_values()
    assert len(spectra) == 8
    for bond, values in enumerate(spectra):
        exact = np.linalg.svd(dense(x).reshape(int(np.prod(SHAPE[:bond])), -1), compute_uv=False)
        assert values.dtype == np.finfo(dtype).dtype
        assert len(values) == len(x.singular_values(bond))
        np.testing.assert_allclose(values, exact[: len(values)], atol=100 * eps(dtype) * exact[0])


@pytest.mark.parametrize("dtype", DTYPES)
def test_transpose(rng, dtype):
    x = TensorTrain(decaying_cores(rng, SHAPE, 1, dtype))
    assert error(x.transpose(), dense(x).T) <= 10 * eps(dtype)
    for axes in [range(7), *(rng.permutation(7) - 7 * (j % 2) for j in range(4))]:
        truth = dense(x).transpose(axes)
        assert error((1e99 * x).transpose(axes) / 1e99, truth) <= 200 * eps(dtype)
        assert error(x.transpose(axes, rtol=0.05), truth) <= 0.05
        best = error(TensorTrain.from_dense(truth, max_rank=2), truth)
        assert error(x.transpose(axes, max_rank=2), truth) <= 1.1 * best + 100 * eps(dtype)
    with pytest.warns(krptt.AccuracyWarning, match="max_rank"):
        x.transpose(rtol=1e-3, max_rank=1)


@pytest.mark.parametrize("dtype", DTYPES)
def test_traces_diagonals_and_inner_products(rng, dtype):
    cores = random_cores(rng, [(3, 3), (2, 2)], 2, dtype)
    f, g = gaussian(rng, (3, 3), dtype), gaussian(rng, (2, 2), dtype)
    A, B = TTOperator(cores), KroneckerOperator([[f, None], [None, g], [f, np.diag(g[0])]])
    a, b = dense_matrix(cores), np.kron(f, np.eye(2) + np.diag(g[0])) + np.kron(np.eye(3), g)
    for C, c in (A, a), (B, b), (A - 2j * B, a - 2j * b), (A @ B.T + B, a @ b.T + b):
        close = {"atol": 100 * eps(dtype) * np.linalg.norm(c)}
        np.testing.assert_allclose(dense(C.diagonal()).ravel(), c.diagonal(), **close)
        np.testing.assert_allclose(C.trace(), c.trace(), **close)
        np.testing.assert_allclose(C.conj().to_dense(), c.conj(), **close)
        np.testing.assert_allclose(krptt.vdot(C, A), np.vdot(c, a), **close)
    long = TTOperator.eye([2] * 3000, dtype=dtype)
    assert krptt.log_vdot(long, -long) == pytest.approx((-1, 3000 * np.log(2)), rel=1e-5)


X = TensorTrain.ones([2, 3])


@pytest.mark.parametrize(
    ("call", "kind", "text"),
    [
        (lambda: krptt.apply_gates(X, 3), TypeError, "gates must"),
        (lambda: krptt.apply_gates(X, [np.eye(2)]), TypeError, r"gates\[0\] must be a pair"),
        (lambda: krptt.apply_gates(X, [(np.eye(2), 1)]), ValueError, r"shape \(3, 3\)"),
        (lambda: krptt.apply_gates(X, [(np.eye(2), 2)]), ValueError, r"a mode of gates\[0\]"),
        (lambda: krptt.apply_gates(X, [(np.eye(4), (0, 0))]), ValueError, "twice"),
        (lambda: krptt.apply_gates(X, [(np.eye(1), ())]), ValueError, "at least one"),
        (lambda: krptt.apply_gates(X, [(np.nan * np.eye(2), 0)]), ValueError, "NaN"),
        (lambda: krptt.expect(X, np.eye(2)), ValueError, "a must have shape"),
        (lambda: krptt.expect(X, [np.eye(2)]), ValueError, "one per mode"),
        (lambda: krptt.expect(X, TTOperator.eye([2, 3])), TypeError, "vdot"),
        (lambda: krptt.expect(0 * X[:, 0], np.eye(2)), ValueError, "zero"),
        (lambda: (0 * X).sample(1), ValueError, "zero"),
        (lambda: X.sample(-1), ValueError, "count"),
        (lambda: (1j * X).sample(1, squared=False), TypeError, "real"),
        (lambda: (-X).sample(1, squared=False), ValueError, "positive sum"),
        (lambda: TensorTrain([[2, -1]]).sample(1, squared=False), ValueError, "negative"),
        (lambda: X.transpose([0]), ValueError, "axes must name each"),
        (lambda: X.transpose([0, 0]), ValueError, "axes names a mode twice"),
        (lambda: KroneckerOperator([[np.ones((2, 3))]]).trace(), ValueError, "diagonal"),
        (lambda: krptt.vdot(X, TTOperator.eye([2, 3])), TypeError, "both"),
        (lambda: krptt.vdot(TTOperator.eye([2]), TTOperator.eye([3])), ValueError, "vdot"),
    ],
)
def test_bad_arguments(call, kind, text):
    with pytest.raises(kind, match=text):
        call()


@pytest.mark.parametrize("pair", [(1, 2), (1, 3)])
@pytest.mark.parametrize("angle", [1e-3, 1e-7])
def test_a_projector_on_an_unlikely_outcome(pair, angle):
    turn = np.cos(angle) * np.eye(4) - 1j * np.sin(angle) * np.eye(4)[::-1]
    gates = [(turn, pair), (np.eye(4), (pair[1], 4)), (np.diag([0.0, 1]), pair[1])]
    x = TensorTrain.from_vectors([[1, 0]] * 5)
    truth = dense(x)
    for matrix, modes in gates:
        truth = applied(truth, matrix, np.atleast_1d(modes))
    assert error(krptt.apply_gates(x, gates, rtol=1e-2), truth) <= 1e-2


@pytest.mark.parametrize("rtol", [0.1, 1e-4])
def test_the_tolerance_holds_after_gates_that_are_not_unitary(rng, rtol):
    x = TensorTrain.from_vectors(gaussian(rng, (10, 2)))
    truth, gates = dense(x), list(random_gates(rng, x.shape, 30, "complex128", 0.1, 0.0))
    gates += [(np.diag([1e-3, 1]), [k]) for k in range(0, 10, 3)]
    for gate in gates:
        truth = applied(truth, *gate)
    assert error(krptt.apply_gates(x, gates, rtol=rtol), truth) <= rtol
    assert error(krptt.apply_gates(x, gates, atol=rtol * np.linalg.norm(truth)), truth) <= rtol


def test_an_outcome_below_round_off_is_not_called_converged(rng):
    turn = np.linalg.qr(gaussian(rng, (4, 4)))[0]
    gates = [(turn, (0, 1)), (np.eye(4), (1, 2)), (turn.T, (0, 1)), (np.diag([1e-20, 1]), 0)]
    with pytest.warns(krptt.AccuracyWarning, match="not unitary"):
        krptt.apply_gates(TensorTrain.from_vectors([[1, 0]] * 3), gates, rtol=1e-3)


def test_gates_at_both_ends_do_not_cross_the_train_each_time(rng, monkeypatch):
    moves, focus = [], krptt.sweeps.CanonicalTrain.focus

    def counted(psi, start, stop, **options):
        moves.append(abs(start - psi.window.start))
        return focus(psi, start, stop, **options)

    monkeypatch.setattr(krptt.sweeps.CanonicalTrain, "focus", counted)
    gates = [(np.eye(4)[::-1], (k, k + 1)) for k in (0, 97, 1, 98)] * 20
    krptt.apply_gates(TensorTrain.ones([2] * 100), gates)
    assert sum(moves) <= 2 * 100 + len(gates)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("unitary", [True, False])
def test_gates_on_any_number_of_modes(rng, dtype, unitary):
    x, gates = train(rng, SHAPE, 2, dtype), []
    truth = dense(x)
    for count in (3, 1, 4, 2, 3, 5, 3):
        modes = rng.choice(len(SHAPE), count, replace=False).tolist()
        size = np.prod([SHAPE[k] for k in modes])
        matrix = np.linalg.qr(gaussian(rng, (size, size), dtype))[0]
        gates.append((matrix if unitary else matrix * np.linspace(1, 2, size, dtype="f"), modes))
        truth = applied(truth, *gates[-1])
    assert error(krptt.apply_gates(x, gates), truth) < 1e3 * eps(dtype)
    assert error(krptt.apply_gates(x, gates, rtol=0.3), truth) <= 0.3


def test_a_fredkin_gate_keeps_charges(rng):
    x = train(rng, [2] * 6, 3).with_charges([[0, 1]] * 6, total=3)
    fredkin = np.eye(8)[[0, 1, 2, 3, 4, 6, 5, 7]]
    y = krptt.apply_gates(x, [(fredkin, (4, 0, 2))])
    assert y.charges.total == 3
    assert error(y, applied(dense(x), fredkin, (4, 0, 2))) < 1e-13


@pytest.mark.parametrize("dtype", ["float64", "complex128"])
def test_terms_on_several_modes_and_their_expectations(rng, dtype):
    x, bra = train(rng, SHAPE, 3, dtype), train(rng, SHAPE, 2, dtype)
    keys = [[(0, 1)], [(5, 1, 4)], [(3, 0), (6,)], [(1,), (4,), (5,)], []]
    sizes = {key: np.prod([SHAPE[k] for k in key]) for term in keys for key in term}
    terms = [{key: gaussian(rng, (sizes[key],) * 2, dtype) for key in term} for term in keys]
    images = [dense(x)] * len(terms)
    for j, term in enumerate(terms):
        for key, matrix in term.items():
            images[j] = applied(images[j], matrix, key)
    assert error((KroneckerOperator(terms, shape=SHAPE) @ x).evaluate(), sum(images)) < 1e-13
    own = [np.vdot(dense(x), image) / np.vdot(dense(x), dense(x)) for image in images]
    np.testing.assert_allclose(krptt.expect(x, terms), own, atol=1e-12)
    assert krptt.expect(x, terms[1]) == pytest.approx(own[1])
    mixed = [np.vdot(dense(bra), image) for image in images]
    np.testing.assert_allclose(krptt.expect(x, terms, bra=bra), mixed, atol=1e-12)
    matrices = [None, terms[3][1,], *[None] * 5]
    truth = np.vdot(dense(bra), applied(dense(x), matrices[1], [1]))
    np.testing.assert_allclose(krptt.expect(x, matrices, bra=bra)[:2], [mixed[-1], truth])


def cut_at_the_cap(x, gate, forward):
    """After a gate on the middle bond: the error given, the true one, and that of the SVD."""
    psi, k, cap = krptt.sweeps.CanonicalTrain(x), x.ndim // 2, x.ranks[x.ndim // 2]
    psi.focus(*((k - 1, k) if forward else (k, k + 1)))
    psi.focus(k - 1, k + 1)
    psi.multiply(gate, k - 1)
    truth = psi.to_train().to_dense()
    values = np.linalg.svd(truth.reshape(np.prod(x.shape[:k]), -1), compute_uv=False)
    given = psi.focus(*((k, k + 1) if forward else (k - 1, k)), max_rank=cap)
    assert psi.ranks[k] <= cap
    return given, np.linalg.norm(psi.to_train().to_dense() - truth), np.linalg.norm(values[cap:])


@pytest.mark.parametrize("forward", [True, False])
@pytest.mark.parametrize("dtype", ["complex64", "complex128"])
def test_a_cut_from_the_old_basis_is_near_the_best(rng, forward, dtype):
    x, excess = TensorTrain(physics.quench(12, [4], 20)[0]).astype(dtype), []
    for strength in np.geomspace(3e-3, 3, 12):
        a = gaussian(rng, (4, 4), complex)
        given, true, best = cut_at_the_cap(
            x, scipy.linalg.expm(strength * (a - a.T.conj()) / 4), forward
        )
        assert given == pytest.approx(true, rel=1e-3)
        excess.append(true / best)
    assert 1.0002 < max(excess) <= 1.1  # so the old basis was used, and not for the strong gates


@pytest.mark.parametrize("forward", [True, False])
def test_a_gate_that_fills_a_sector_which_the_old_basis_lacks(rng, forward):
    """No step of subspace iteration leads there, and the old weak directions must make way."""
    left, right = np.zeros((1, 40, 16)), np.zeros((16, 40, 1))
    left[0, :16], right[:, :16, 0] = np.diag(0.5 ** np.arange(16)), np.eye(16)
    turn, moved = np.eye(1600), [0, 39 * 40 + 39]
    turn[np.ix_(moved, moved)] = [[0.995, -0.1], [0.1, 0.995]]
    given, true, best = cut_at_the_cap(TensorTrain([left, right]), turn, forward)
    assert (given, true) == pytest.approx((best, best))
