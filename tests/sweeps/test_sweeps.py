"""`krptt.sweeps` against dense projections."""

import itertools
import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
from operators import kronecker_operator, tt_operator
from support import DTYPES, dense, eps, error, gaussian, train

import krptt
from benchmarks.inputs import spin_chains
from krptt import KroneckerOperator, TensorTrain, TTOperator
from krptt._kernels import native
from krptt.sweeps import (
    BondExpansion,
    CanonicalTrain,
    ProjectedOperator,
    ProjectedResidual,
    ProjectedTrain,
    tangent_projection,
)
from krptt.sweeps._dense.environments import DenseOperatorEnvironments

SHAPE = (3, 2, 1, 4, 2)
WINDOWS = [(k, k + width) for width in range(3) for k in range(len(SHAPE) + 1 - width)]


def frame(psi):
    """The tensors that the unit local vectors stand for, as columns."""
    other, columns = psi.copy(), []
    for unit in np.eye(len(psi.local)):
        other.restore(psi)
        other.local = unit
        columns.append(dense(other.to_train()).ravel())
    return np.column_stack(columns)


def operators(rng, dtype, shape=SHAPE):
    (A, a), (B, b) = (
        build(rng, shape, shape, dtype) for build in (tt_operator, kronecker_operator)
    )
    return [(A, a), (B, b), (A - 2 * B, a - 2 * b), (A @ B + A.H, a @ b + a.T.conj())]


@pytest.mark.parametrize("dtype", DTYPES)
def test_any_walk_keeps_the_train_and_its_projections(rng, dtype):
    x, y = train(rng, SHAPE, 3, dtype), train(rng, SHAPE, 2, dtype)
    psi, pairs, tol = CanonicalTrain(x), operators(rng, dtype), 500 * eps(dtype)
    projected, b = [ProjectedOperator(A, psi) for A, _ in pairs], ProjectedTrain(x * y - y, psi)
    values, target = dense(x).ravel(), (dense(x) * dense(y) - dense(y)).ravel()
    for start, stop in rng.permutation(WINDOWS):
        assert psi.focus(start, stop) <= tol * np.linalg.norm(values)
        P = frame(psi)
        assert (psi.window, psi.dtype) == (range(start, stop), dtype)
        np.testing.assert_allclose(P.T.conj() @ P, np.eye(P.shape[1]), atol=tol)
        np.testing.assert_allclose(P @ psi.local, values, atol=tol * np.linalg.norm(values))
        np.testing.assert_allclose(
            b.local(), P.T.conj() @ target, atol=tol * np.linalg.norm(target)
        )
        for H, (_, matrix) in zip(projected, pairs, strict=True):
            local, exact = H.local(), P.T.conj() @ matrix @ P
            eye, close = np.eye(len(exact), dtype=dtype), {"atol": tol * np.linalg.norm(matrix)}
            np.testing.assert_allclose(local @ eye, exact, **close)
            np.testing.assert_allclose(local.to_dense(), exact, **close)
            np.testing.assert_allclose(local.shifted(2).H @ eye, exact.T.conj() - 2 * eye, **close)
        psi.local = gaussian(rng, len(psi.local), dtype)
        values = P @ psi.local


@pytest.mark.parametrize("kind", [scipy.sparse.csr_array, scipy.sparse.linalg.aslinearoperator])
def test_long_modes_in_sums_and_products(rng, kind):
    shape, line = (70, 2, 2), np.eye(70, k=1) + 3 * np.eye(70)
    A = KroneckerOperator([{0: kind(line)}, {1: np.ones((2, 2))}], shape=shape)
    a = np.kron(line, np.eye(4)) + np.kron(np.eye(70), np.kron(np.ones((2, 2)), np.eye(2)))
    (B, b), psi = tt_operator(rng, shape, shape, "complex128"), CanonicalTrain(train(rng, shape, 2))
    for (C, c), window in itertools.product([(A, a), (A @ B + A, a @ b + a)], [(0, 1), (1, 3)]):
        psi.focus(*window)
        P, local = frame(psi), ProjectedOperator(C, psi).local()
        exact, target = P.T.conj() @ c @ P, gaussian(rng, P.shape[1])
        np.testing.assert_allclose(local @ target, exact @ target, atol=1e-11)
        np.testing.assert_allclose(local.H @ target, exact.T.conj() @ target, atol=1e-11)
        np.testing.assert_allclose(exact @ local.solve(target, rtol=1e-12), target, atol=1e-8)


def test_sparse_factors_stay_sparse(rng):
    n = 20_000
    A = KroneckerOperator([{k: scipy.sparse.eye(n, k=1)} for k in range(2)], shape=[n] * 2)
    x = train(rng, [n] * 2, 2)
    tracemalloc.start()
    try:
        psi = CanonicalTrain(x)
        value = psi.local @ (ProjectedOperator(A @ A + A, psi).local() @ psi.local)
        assert tracemalloc.get_traced_memory()[1] < n**2 / 4
    finally:
        tracemalloc.stop()
    assert value == pytest.approx(krptt.vdot(x, A @ (A @ x) + A @ x))


@pytest.mark.parametrize("options", [{"rtol": 0.3}, {"atol": 0.2}, {"max_rank": 2}])
@pytest.mark.parametrize("window", [(1, 2), (0, 1), (1, 1)])
def test_a_split_is_a_truncated_svd(rng, options, window):
    matrix, psi = gaussian(rng, (9, 7)) * 0.6 ** np.arange(7), CanonicalTrain(train(rng, (9, 7), 1))
    psi.focus(0, 2)
    psi.local, values = matrix.ravel(), np.linalg.svd(matrix, compute_uv=False)
    tails = np.append(np.sqrt(np.cumsum(values[::-1] ** 2)[::-1]), 0)
    allowed = max(options.get("rtol", 0) * tails[0], options.get("atol", 0))
    rank, cut = (
        options.get("max_rank") or np.argmax(tails <= allowed),
        psi.focus(*window, **options),
    )
    assert psi.ranks == (1, rank, 1)
    assert cut == pytest.approx(tails[rank])
    assert cut == pytest.approx(np.linalg.norm(dense(psi.to_train()) - matrix))


def test_copies_go_their_own_way(rng):
    x = train(rng, SHAPE, 2)
    before, psi = dense(x), CanonicalTrain(x)
    taken, twin = psi.to_train(), pickle.loads(pickle.dumps(psi))
    psi.local[:] = 0
    psi.local = 1j * np.ones(len(psi.local))
    assert psi.dtype == complex
    for other in x, taken, twin.to_train():
        assert error(other, before) < 1e-14


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("start", [0, 1, 3])
def test_apply_rounds_a_range(rng, dtype, start):
    shape, rtol = (3, 4, 4, 3, 4, 3), 0.2
    x, sizes = train(rng, shape, 3, dtype), shape[start : start + 3]
    for A, matrix in [
        *operators(rng, dtype, sizes),
        tt_operator(rng, (2, 5, 1), sizes, "complex64"),
    ]:
        exact = matrix @ dense(x).reshape(int(np.prod(shape[:start])), matrix.shape[1], -1)
        psi = CanonicalTrain(x)
        psi.focus(*rng.choice([(0, 2), (5, 6), (2, 2)]))
        H = ProjectedOperator(TTOperator.eye(shape), psi)
        bound = psi.apply(A, start, rtol=rtol, rng=rng)
        lost = np.linalg.norm(dense(psi.to_train()).ravel() - exact.ravel())
        assert lost <= min(1.1 * bound, rtol * np.linalg.norm(exact))
        assert np.linalg.norm(psi.local) == pytest.approx(krptt.norm(psi.to_train()), rel=1e-4)
        assert psi.ranks[: start + 1] == x.ranks[: start + 1]
        if psi.shape == shape:
            np.testing.assert_allclose(H.local() @ psi.local, psi.local, atol=1e-3 * lost + 1e-3)


def test_work_does_not_grow_with_the_length(monkeypatch):
    def products(d):
        psi, calls = CanonicalTrain(spin_chains.neel(d)), []
        H = ProjectedOperator(spin_chains.ising(d), psi)
        H.local()
        with monkeypatch.context() as patch:
            closed = DenseOperatorEnvironments.closed
            patch.setattr(
                DenseOperatorEnvironments, "closed", lambda *a: calls.append(1) or closed(*a)
            )
            for k in [*range(6), *range(6, -1, -1)]:
                psi.apply(spin_chains.ising(3), k, rtol=1e-3, rng=0)
                H.local()
        return len(calls)

    assert 0 < products(12) == products(60)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float32", "complex128"])
def test_ten_thousand_modes(dtype):
    d, number = 10_000, np.diag([0, 1]).astype(dtype)
    x = TensorTrain.ones([2] * d, dtype=dtype)
    psi, A = CanonicalTrain(x), KroneckerOperator([{k: number} for k in range(d)], shape=x.shape)
    H, b = ProjectedOperator(A, psi), ProjectedTrain(3 * x, psi)
    for k in 0, d // 2, d - 1:
        psi.focus(k, k + 1)
        assert np.linalg.eigvalsh(H.local().to_dense()) == pytest.approx([4999.5, 5000.5], rel=1e-2)
        np.testing.assert_allclose(b.local(), 3 * psi.local, rtol=1e-2)
    assert krptt.log_norm(psi.to_train()) == pytest.approx(d * np.log(2) / 2, rel=1e-5)
    assert krptt.log_norm(tangent_projection(x, x)) == pytest.approx(d * np.log(2) / 2, rel=1e-5)


@pytest.mark.parametrize("dtype", DTYPES)
def test_tangent_projection(rng, dtype):
    shape = (3, 4, 3, 4)
    x, y = train(rng, shape, 2, dtype), train(rng, shape, 3, dtype)
    columns = [
        dense([*x.cores[:k], unit.reshape(core.shape), *x.cores[k + 1 :]]).ravel()
        for k, core in enumerate(x.cores)
        for unit in np.eye(core.size)
    ]
    basis = scipy.linalg.orth(np.column_stack(columns), 1e-9)
    exact = basis @ (basis.T.conj() @ (dense(y) ** 2 + dense(x)).ravel())
    found = tangent_projection(y * y + x, x)
    assert (found.ranks, found.dtype) == ((1, 4, 4, 4, 1), dtype)
    assert error(found, exact.reshape(shape)) <= 1e3 * eps(dtype)


@pytest.mark.parametrize("dtype", DTYPES)
def test_an_expansion_keeps_the_train_and_takes_in_the_image(rng, dtype):
    shape = (4, 4, 4, 4)
    x, (A, matrix) = train(rng, shape, 1, dtype), tt_operator(rng, shape, shape, dtype)
    psi = CanonicalTrain(x)
    expansion = BondExpansion(ProjectedOperator(A, psi), rng=rng)
    for k in 1, 2, 3:
        psi.focus(k, k)
        assert expansion.expand(atol=1e-3 * krptt.norm(A @ x)) <= 1e-3 * krptt.norm(A @ x)
    psi.focus(3, 4)
    P, image = frame(psi), matrix @ dense(x).ravel()
    assert error(psi.to_train(), dense(x)) <= 100 * eps(dtype)
    assert np.linalg.norm(image - P @ (P.T.conj() @ image)) <= 1e-2 * np.linalg.norm(image)


@pytest.mark.parametrize("dtype", DTYPES)
def test_the_residual_is_exact_on_any_window(rng, dtype):
    x, y = (train(rng, SHAPE, 2, dtype) for _ in "xy")
    for A, matrix in operators(rng, dtype):
        psi = CanonicalTrain(x)
        H, image = ProjectedOperator(A, psi), matrix @ dense(x).ravel()
        residual = ProjectedResidual(H, ProjectedTrain(y * y, psi))
        for window in WINDOWS:
            psi.focus(*window)
            exact = np.linalg.norm(dense(y).ravel() ** 2 - image)
            assert residual.norm() == pytest.approx(exact, rel=1e3 * eps(dtype))
        exact = np.linalg.norm(image - 0.5 * dense(x).ravel())
        assert H.residual_norm(0.5) == pytest.approx(exact, rel=1e-3)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("has_bra", [False, True])
@pytest.mark.parametrize("has_charges", [False, True])
def test_strings_give_the_overlaps_of_their_products(rng, dtype, has_bra, has_charges):
    x, y = train(rng, SHAPE, 3, dtype), train(rng, SHAPE, 2, dtype)
    if has_charges:
        x, y = (z.with_charges([np.arange(n) % 2 for n in SHAPE], total=2) for z in (x, y))
    psi, ket, bra = CanonicalTrain(x), dense(x), dense(y if has_bra else x)
    psi.focus(2, 4)
    strings, images = psi.strings(CanonicalTrain(y) if has_bra else None), [ket]
    for k, size in enumerate(SHAPE):
        a, b = (gaussian(rng, (size, size), dtype) for _ in range(2))
        acted = {
            id(m): [np.moveaxis(np.tensordot(m, z, (1, k)), 0, k) for z in images] for m in (a, b)
        }
        for matrix, wanted in (a, acted[id(a)]), (None, images):
            scale = np.linalg.norm(bra) * max(map(np.linalg.norm, wanted))
            exact = [np.vdot(bra, z) for z in wanted[::-1]]
            found = strings.values(matrix, slice(None, None, -1))
            np.testing.assert_allclose(found, exact, atol=100 * eps(dtype) * scale)
        assert strings.values(a, []).shape == (0,)
        picks = rng.integers(len(images), size=2)
        strings.extend([(b, picks), (a, slice(0)), (None, slice(None)), (a, [-1])])
        images = [*(acted[id(b)][j] for j in picks), *images, acted[id(a)][-1]]
    with pytest.raises(IndexError, match="passed the last mode"):
        strings.values(None, [0])


@pytest.mark.parametrize(
    ("moves", "kind", "text"),
    [
        ([(None, [1])], IndexError, "among the 1 open"),
        ([(None, [0.0])], IndexError, "numbers"),
        ([(None, [[0]])], IndexError, "numbers"),
        ([(None, 0)], IndexError, "numbers"),
        ([(None, [])], ValueError, "at least one"),
        ([(np.eye(2), [0])], ValueError, r"shape \(3, 3\) on mode 0"),
        ([(np.full((3, 3), np.nan), [0])], ValueError, "finite"),
        ([(1j * np.eye(3), [0])], TypeError, "complex"),
    ],
)
def test_strings_refuse_bad_moves(moves, kind, text):
    with pytest.raises(kind, match=text):
        CanonicalTrain(TensorTrain.ones(SHAPE)).strings().extend(moves)


@pytest.mark.parametrize(
    ("kernel", "shapes", "options"),
    [
        (native.take_core, [(1, 2, 3), (4, 2, 2)], [True]),
        (native.take_core, [(1, 2, 3), (4, 2, 3)], [False]),
        (native.take_core, [(1, 2, 2, 2, 3), (4, 2, 3)], [True]),
        (native.take_core, [(1, 2, 3), (0, 2, 3)], [True]),
        (native.unfold, [(1, 2, 3)], [True]),
        (native.unfold, [(1, 0, 2, 3)], [False]),
        (lambda factor, center: native.refold(factor, 0, center, True), [(2, 5), (1, 2, 2, 3)], []),
        (native.next_environment, [(2, 2, 3), (3, 6)], [None]),
        (native.next_environment, [(2, 2, 3), (4, 6), (5, 8)], []),
        (native.next_environment, [(4, 3), (4, 6)], [None]),
    ],
)
def test_the_kernels_of_the_window_refuse_what_does_not_fit(kernel, shapes, options):
    with pytest.raises(ValueError, match=r"expected|not fit"):
        kernel(*map(np.ones, shapes), *options)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(("exponent", "factor"), [(-3, 0.125), (10**30, np.inf), (-(10**30), 0)])
def test_scaling_takes_any_integer(dtype, exponent, factor):
    for kernel in native.multiply_by_power, native.in_units:
        kernel(values := np.array([0, 3, -5], dtype), exponent)
        np.testing.assert_array_equal(values, [0, 3 * factor, -5 * factor])


def test_the_product_kernel_refuses_what_does_not_fit():
    left, core, matrix = np.ones((2, 3, 2)), np.ones((2, 4, 5)), np.ones((8, 12))
    np.testing.assert_array_equal(
        native.operator_product(left, core, [matrix], [4], None), [24] * 80
    )
    for arguments in [
        (left, core[:1, :1, :3], [matrix], [4], None),
        (left, core, [matrix[:, :7].copy()], [4], None),
        (left, core.astype("f"), [matrix], [4], None),
        (left, core, [matrix], [4], np.ones((1, 7, 2))),
    ]:
        with pytest.raises(ValueError, match="fit"):
            native.operator_product(*arguments)


def stale(psi, H):
    local, vector = H.local(), psi.local
    psi.focus(1, 2)
    psi.focus(0, 1)
    local @ vector


def reshaped(psi, H):
    psi.apply(KroneckerOperator([[np.ones((5, 2))]]), 1)
    H.local()


@pytest.mark.parametrize(
    ("call", "kind", "text"),
    [
        (stale, RuntimeError, "has moved"),
        (reshaped, ValueError, "now has"),
        (lambda psi, H: CanonicalTrain(np.ones(3)), TypeError, "x must"),
        (lambda psi, H: CanonicalTrain(TensorTrain([[np.nan]])), ValueError, "NaN"),
        (lambda psi, H: psi.focus(0, 3), ValueError, "one or two"),
        (lambda psi, H: psi.focus(2, 4), ValueError, "of the 3 modes"),
        (lambda psi, H: psi.focus(-1, 0), ValueError, "start"),
        (lambda psi, H: psi.focus(1, 2, rtol=-1), ValueError, "rtol"),
        (lambda psi, H: psi.focus(1, 2, max_rank=0), ValueError, "max_rank"),
        (lambda psi, H: setattr(psi, "local", np.ones(5)), ValueError, "flat vector of 2"),
        (lambda psi, H: setattr(psi, "local", [np.inf, 0]), ValueError, "infinity"),
        (lambda psi, H: psi.apply(spin_chains.ising(3), 1), ValueError, "pass the train"),
        (lambda psi, H: (psi.local.fill(np.nan), psi.focus(1, 2)), ValueError, "NaN"),
        (lambda psi, H: psi.apply(np.eye(2)), TypeError, "A must"),
        (lambda psi, H: ProjectedOperator(spin_chains.ising(4), psi), ValueError, "project A"),
        (lambda psi, H: ProjectedOperator(H.operator, psi.to_train()), TypeError, "psi must"),
        (lambda psi, H: ProjectedTrain(spin_chains.neel(4), psi), ValueError, "project b"),
        (lambda psi, H: BondExpansion(H).expand(), ValueError, "left a mode"),
        (
            lambda psi, H: tangent_projection(spin_chains.neel(4), spin_chains.neel(3)),
            ValueError,
            "project",
        ),
    ],
)
def test_misuse(call, kind, text):
    psi = CanonicalTrain(spin_chains.neel(3))
    with pytest.raises(kind, match=text):
        call(psi, ProjectedOperator(spin_chains.ising(3), psi))


def test_every_operator_is_an_operator():
    A, B = spin_chains.ising(3), TTOperator.eye([2] * 3)
    assert all(isinstance(C, krptt.Operator) for C in (A, B, A + B, A @ B))
    assert not isinstance(A @ spin_chains.neel(3), krptt.Operator)
