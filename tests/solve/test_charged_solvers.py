"""`krptt.sweeps` and the solvers on trains with charges, against dense results."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from sectors import CASES, Case, assert_close, embedded, flat
from support import DTYPES, eps, gaussian

import krptt
from examples import dmrg, driven_tdvp, fitting
from krptt import KroneckerOperator, TensorTrain
from krptt._solve.evolve import evolution
from krptt.sweeps import (
    BondExpansion,
    CanonicalTrain,
    ProjectedOperator,
    ProjectedResidual,
    ProjectedTrain,
    tangent_projection,
)

X, Z, UP = np.array([[0.0, 1], [1, 0]]), np.diag([1.0, -1]), np.array([[0.0, 0], [1, 0]])
SPINS = CASES["spins"]


@pytest.fixture(params=CASES)
def case(request):
    return CASES[request.param]


def product_state(case):
    indices = np.unravel_index(case.mask().argmax(), case.shape)
    vectors = [np.eye(n)[i] for n, i in zip(case.shape, indices, strict=True)]
    return case.attach(TensorTrain.from_vectors(vectors))


def neel(d):
    return TensorTrain.from_vectors(np.eye(2)[np.arange(d) % 2]).with_charges([[0, 1]] * d)


def windows(rng, d):
    pairs = [(k, k + size) for size in range(3) for k in range(d + 1 - size)]
    return [pairs[j] for j in rng.permutation(len(pairs))[:8]]


def frame(psi):
    """The matrix from the window's vectors to whole tensors."""
    other, columns = psi.copy(), []
    for unit in np.eye(len(psi.local)):
        other.local = unit
        columns.append(flat(other.to_train()))
    return np.array(columns).T


@pytest.mark.parametrize("dtype", DTYPES)
def test_projections_on_every_kind_of_window(rng, case, dtype):
    (x, v), (b, w) = (case.train(rng, dtype, terms=terms) for terms in (1, 2))
    (H, matrix), tolerance = case.hamiltonian(rng, dtype), 2000 * eps(dtype)
    skew = case.matrix(rng, [0], dtype)
    A, matrix = (
        H + KroneckerOperator([{0: skew}], shape=case.shape),
        matrix + embedded(skew, [0], case.shape),
    )
    psi, plain = CanonicalTrain(x), TensorTrain.random(case.shape, 2, dtype=dtype, rng=rng)
    operator, trains = (
        ProjectedOperator(A, psi),
        [ProjectedTrain(y, psi) for y in (H @ b + b, plain)],
    )
    for start, stop in windows(rng, x.ndim):
        psi.focus(start, stop)
        basis, local = frame(psi), operator.local()
        assert_close(basis.T.conj() @ basis, np.eye(len(psi.local)), tolerance)
        assert_close(basis @ psi.local, v, tolerance)
        truth, vector = basis.T.conj() @ matrix @ basis, gaussian(rng, len(psi.local), dtype)
        assert_close(local.to_dense(), truth, tolerance)
        assert_close(local @ vector, truth @ vector, tolerance)
        assert_close(local.H @ vector, truth.T.conj() @ vector, tolerance)
        assert_close(
            local.shifted(30j).solve(truth @ vector - 30j * vector, rtol=0), vector, tolerance
        )
        for projected, whole in zip(trains, (H.to_dense() @ w + w, flat(plain)), strict=True):
            difference = projected.local() - basis.T.conj() @ whole
            assert np.linalg.norm(difference) <= tolerance * np.linalg.norm(whole)
    assert case.holds(psi.to_train())


def test_several_vectors_and_cuts(rng):
    psi = CanonicalTrain(SPINS.train(rng)[0])
    psi.focus(3, 5)
    psi.local = rng.standard_normal((len(psi.local), 3))
    truths = frame(psi) @ psi.local
    for start, stop in windows(rng, 8):
        psi.focus(start, stop)
        assert_close(np.column_stack([flat(psi.to_train(j)) for j in range(3)]), truths)
    psi.focus(3, 5)
    cut = psi.focus(4, 5, max_rank=3)
    found = np.column_stack([flat(psi.to_train(j)) for j in range(3)])
    assert cut == pytest.approx(np.linalg.norm(found - truths))
    values = scipy.linalg.svdvals(truths.reshape(16, -1))
    assert cut == pytest.approx(np.linalg.norm(values[3:]), rel=0.02)


def test_what_does_not_conserve_makes_the_train_drop_its_charges(rng):
    (x, v), (H, matrix) = SPINS.train(rng), SPINS.hamiltonian(rng)
    field = KroneckerOperator([{2: X}], shape=x.shape)
    for drop in (
        lambda psi: ProjectedOperator(field, psi),
        lambda psi: ProjectedOperator(KroneckerOperator([{2: UP}], shape=x.shape), psi),
        lambda psi: ProjectedResidual(ProjectedOperator(H, psi), ProjectedTrain(x, psi)),
        lambda psi: [psi.multiply(X, 3) for _ in range(2)],
        lambda psi: [psi.apply(field) for _ in range(2)],
    ):
        psi = CanonicalTrain(x)
        psi.focus(3, 5)
        (earlier := ProjectedOperator(H, psi)).local()
        drop(psi)
        assert psi.to_train().charges is None
        assert_close(psi.to_train(), v)
        assert np.vdot(psi.local, earlier.local() @ psi.local) == pytest.approx(v @ matrix @ v)


def test_an_expansion_finds_new_sectors():
    psi = CanonicalTrain(neel(6))
    H = ProjectedOperator(
        KroneckerOperator([{0: UP, 5: UP.T}, {0: UP.T, 5: UP}], shape=[2] * 6), psi
    )
    expansion = BondExpansion(H, rng=0)
    for k in range(1, 6):
        psi.focus(k, k)
        assert expansion.expand(atol=1e-8) < 1e-7
    psi.focus(5, 6)
    assert np.linalg.norm(H.local() @ psi.local) == pytest.approx(1)
    assert_close(psi.to_train(), flat(neel(6)))


def test_the_tangent_space(rng, case):
    x, z = (case.train(rng, "complex128", terms=terms)[0] for terms in (1, 3))
    found = tangent_projection(2 * z + x, x)
    assert case.holds(found)
    assert_close(found, flat(tangent_projection(2 * z.with_charges(None) + x, x)), 1e-9)


@pytest.mark.parametrize("dtype", ["float32", "complex128"])
def test_gates(rng, case, dtype):
    (x, v), gates, d = case.train(rng, dtype), [], len(case.shape)
    for _ in range(12):
        modes = rng.permutation(d)[: rng.integers(1, 3)].tolist()
        h = case.matrix(rng, modes, dtype)
        gates.append((scipy.linalg.expm(h - h.T.conj()).astype(dtype), modes))
        v = embedded(*gates[-1], case.shape) @ v
    for rtol in 1e-3, 0.3:
        y = krptt.apply_gates(x, gates, rtol=rtol)
        assert case.holds(y)
        assert_close(y, v, rtol)


def test_gates_that_shift_the_total(rng):
    x, v = SPINS.train(rng)
    gates = [
        (UP, 7),
        (np.kron(UP, Z), (2, 3)),
        (np.kron(UP.T, UP.T), (6, 0)),
        (np.kron(Z, UP), (5, 1)),
    ]
    y = krptt.apply_gates(x, gates)
    for gate, modes in gates:
        v = embedded(gate, np.atleast_1d(modes).tolist(), x.shape) @ v
    assert SPINS._replace(total=5).holds(y)
    assert_close(y, v)
    assert krptt.norm(krptt.apply_gates(neel(8), [(UP, 1)])) == 0
    assert krptt.norm(krptt.apply_gates(neel(8), [(np.kron(UP, UP), (1, 6))])) == 0


@pytest.mark.parametrize("with_bra", ["no", "same", "shifted", "plain"])
def test_expectations_of_any_matrices(rng, case, with_bra):
    (x, v), shape, d = case.train(rng, "complex128"), case.shape, len(case.shape)
    others = np.unique(case.sums(), axis=0)
    other = (
        case._replace(total=others[len(others) // 2].tolist()) if with_bra == "shifted" else case
    )
    bra, u = other.train(rng) if with_bra != "no" else (None, v / np.vdot(v, v))
    bra = bra.with_charges(None) if with_bra == "plain" else bra
    a, b = ([gaussian(rng, (n, n), "complex128") for n in shape] for _ in range(2))
    A, B = ([embedded(m, [k], shape) for k, m in enumerate(row)] for row in (a, b))
    tolerance = {"atol": 1e-11 * np.linalg.norm(u) * np.linalg.norm(v)}
    np.testing.assert_allclose(
        krptt.expect(x, a, bra=bra), [np.vdot(u, m @ v) for m in A], **tolerance
    )
    pairs = [[np.vdot(u, m @ (n @ v)) for n in B] for m in A]
    np.testing.assert_allclose(krptt.expect(x, a, b, bra=bra), pairs, **tolerance)
    terms = [{}, dict(enumerate(a)), {k: b[k] for k in range(0, d, 2)}, {d - 1: 0 * a[-1]}]
    truth = [np.vdot(u, KroneckerOperator([term], shape=shape).to_dense() @ v) for term in terms]
    np.testing.assert_allclose(krptt.expect(x, terms, bra=bra), truth, rtol=1e-10, **tolerance)


@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.parametrize("dtype", ["float64", "complex128"])
def test_eigenpairs_from_a_product_state(rng, case, count, dtype):
    (H, matrix), mask = case.hamiltonian(rng, dtype), case.mask()
    if count > mask.sum():
        with pytest.raises(ValueError, match="k must be at most the size of the sector"):
            krptt.eigsh(H, count, x0=product_state(case), rng=rng)
        return
    values, vectors, info = krptt.eigsh(
        H, count, x0=product_state(case), rtol=1e-8, atol=1e-10, rng=rng
    )
    assert info.converged
    np.testing.assert_allclose(
        values, scipy.linalg.eigvalsh(matrix[mask][:, mask])[:count], atol=1e-8
    )
    for value, x in zip(values, vectors, strict=True):
        assert case.holds(x)
        assert np.linalg.norm(matrix @ flat(x) - value * flat(x)) <= max(1e-8 * abs(value), 1e-10)


def test_the_lowest_classical_state_of_a_sector(rng):
    d, count = 40, 13
    bonds = rng.standard_normal((d - 1, 2, 2))
    H = KroneckerOperator(
        [{(k, k + 1): np.diag(b.ravel())} for k, b in enumerate(bonds)], shape=[2] * d
    )
    best = {(0, 0): 0.0, (1, 1): 0.0}  # by the last spin and the sum
    for b in bonds:
        paths = [((t, n + t), energy + b[s, t]) for (s, n), energy in best.items() for t in (0, 1)]
        best = dict(sorted(paths, key=lambda path: -path[1]))
    x0 = TensorTrain.from_vectors(np.eye(2)[[1] * count + [0] * (d - count)])
    values = krptt.eigsh(H, x0=x0.with_charges([[0, 1]] * d), rng=rng)[0]
    assert values[0] == pytest.approx(min(best[0, count], best[1, count]))


def test_free_particles_on_long_sparse_modes():
    n, d = 80, 3
    lower = scipy.sparse.diags(np.sqrt(np.arange(1, n)), 1)
    hops = [{i: -lower.T, j: lower} for i in range(d) for j in range(d) if abs(i - j) == 1]
    x0 = TensorTrain.from_vectors(np.eye(n)[[5, 0, 0]]).with_charges([np.arange(n)] * d)
    values, (x,), _ = krptt.eigsh(KroneckerOperator(hops, shape=[n] * d), x0=x0, rng=0)
    assert (values[0], x.charges.total) == pytest.approx((-5 * 2**0.5, 5))


def test_what_eigsh_refuses():
    H, x = dmrg.heisenberg(4), neel(4)
    for term in {0: X}, {0: 1e-10 * X, 3: Z}:
        with pytest.raises(ValueError, match="A does not conserve the charges of x0"):
            krptt.eigsh(H + KroneckerOperator([term], shape=x.shape), x0=x)
    with pytest.raises(ValueError, match="different sectors"):
        krptt.eigsh(H, 2, x0=[x, KroneckerOperator([{0: UP}], shape=x.shape) @ x])


@pytest.mark.parametrize("method", ["dense", "tdvp"])
@pytest.mark.parametrize("t", [-0.7j, -0.7])
def test_evolution_from_a_product_state(rng, case, method, t, monkeypatch):
    if method == "tdvp":
        monkeypatch.setattr(evolution, "LARGEST_DENSE", 0)
    (H, matrix), x = case.hamiltonian(rng), product_state(case)
    y, info = krptt.expm_multiply(H, x, t, rtol=1e-4, rng=rng)
    assert info.method.startswith(method)
    assert case.holds(y)
    assert_close(y, scipy.linalg.expm(t * matrix) @ flat(x), 1e-4)


def test_stiff_and_other_flows(rng, monkeypatch):
    monkeypatch.setattr(evolution, "LARGEST_DENSE", 0)
    case = Case([[0, 1]] * 6, 0, 3)
    H, x = dmrg.heisenberg(6) - 1.25 * krptt.TTOperator.eye([2] * 6), case.train(rng)[0]
    y, info = krptt.expm_multiply(H, x, 3000.0, rtol=1e-4, rng=rng)
    assert (info.method, case.holds(y)) == ("rational", True)
    assert_close(y, scipy.linalg.expm(3000 * H.to_dense()) @ flat(x), 1e-4)
    H += KroneckerOperator([{2: X}], shape=x.shape)
    y = krptt.expm_multiply(H, x, -1j, rtol=1e-4, rng=rng)[0]
    assert y.charges is None
    assert_close(y, scipy.linalg.expm(-1j * H.to_dense()) @ flat(x), 1e-4)


def test_the_examples_run_unchanged(rng):
    H, x, mask = dmrg.heisenberg(8), neel(8), SPINS.mask()
    energy, state = dmrg.dmrg(H, x, [1e-3, 1e-5, 1e-7, 1e-9])
    assert energy == pytest.approx(scipy.linalg.eigvalsh(H.to_dense()[mask][:, mask])[0])
    assert SPINS.holds(state)
    fields = KroneckerOperator([{k: k * Z} for k in range(8)], shape=x.shape)
    for driven in fields, driven_tdvp.ising(8)[1]:
        found, twin = (
            driven_tdvp.evolve(H, driven, np.sin, y, 0.1, 2)
            for y in (state, state.with_charges(None))
        )
        assert_close(found, flat(twin), 1e-6)
        assert (found.charges is None) == (driven is not fields)
    u, v = SPINS.train(rng, terms=1)
    assert_close(fitting.nearest(u * u, SPINS.train(rng, terms=1)[0], sweeps=2), v * v, 1e-9)
    A = krptt.TTOperator.diag(TensorTrain.from_vectors([[1.0, 1 + k / 50] for k in range(8)]))
    fit = fitting.least_squares(A, A @ u, krptt.round(A @ u), steps=20)
    assert SPINS.holds(fit)
    assert_close(fit, v, 1e-6)
