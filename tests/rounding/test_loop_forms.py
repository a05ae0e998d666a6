"""The forms that packages hold: cutoff, center, the spellings of no cap, insert and contract."""

import pickle
from fractions import Fraction

import numpy as np
import pytest
from support import DTYPES, METHODS, decaying_cores, dense, eps, error, gaussian, train

import krptt
from benchmarks.inputs import physics, spin_chains, workloads
from krptt import TensorTrain, TTOperator
from krptt.sweeps import (
    BondExpansion,
    CanonicalTrain,
    ProjectedOperator,
    ProjectedResidual,
    ProjectedTrain,
)


def cut_by_numpy(array, cutoff):
    """The ranks and the result if each bond drops that part of what the bonds before have left."""
    rest, cores = array.reshape(1, -1), []
    for size in array.shape[:-1]:
        u, s, vh = np.linalg.svd(rest.reshape(len(rest) * size, -1), full_matrices=False)
        rank = max(1, int((np.cumsum(s[::-1] ** 2) > cutoff * (s**2).sum()).sum()))
        cores.append(u[:, :rank].reshape(-1, size, rank))
        rest = s[:rank, None] * vh[:rank]
    return [*cores, rest[..., None]]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("cutoff", [1e-3, 1e-8, 1e-14])
@pytest.mark.parametrize("kind", ["small", "large", "charged"])
def test_each_bond_keeps_to_its_cutoff(rng, method, cutoff, kind):
    state = workloads.neel_quench(14, 2, 6 if kind == "small" else 24)
    x = TTOperator(physics.heisenberg(14)) @ (
        state if kind == "charged" else TensorTrain(state.cores)
    )
    truth = x.to_dense()
    y, info = krptt.round(x, cutoff=cutoff, method=method, rng=rng, full_output=True)
    assert info.converged
    assert max(info.bond_errors) <= cutoff**0.5
    assert error(y, truth) <= (13 * cutoff) ** 0.5
    assert y.ranks == pytest.approx(TensorTrain(cut_by_numpy(truth, cutoff)).ranks, 0.1, 1)


@pytest.mark.parametrize("method", METHODS)
def test_what_one_cut_leaves_does_not_go_to_another(rng, method):
    """One bond has a direction just above the cutoff, and the twenty others have none."""
    pair = [np.diag([1, 1.2e-3]).reshape(1, 2, 2), np.eye(2).reshape(2, 2, 1)]
    x = TensorTrain([*[np.ones((1, 2, 1))] * 20, *pair])
    assert max(krptt.round(x, cutoff=1e-6, method=method, rng=rng).ranks) == 2
    assert max(krptt.round(x, cutoff=2e-6, method=method, rng=rng).ranks) == 1


@pytest.mark.parametrize("rank", [3, 40])
def test_cutoffs_that_add_up_to_more_than_the_norm(rng, rank):
    """Each is a part of what is left, so a long train does not collapse."""
    x = train(rng, (4,) * 120, rank)
    y = krptt.round(x, cutoff=0.02, rng=rng)
    assert min(y.ranks[5:-5]) >= rank / 2
    assert max(krptt.round(x, cutoff=1, rng=rng).ranks) == 1


def test_a_cap_that_breaks_the_cutoff_on_one_bond_warns():
    pair = [np.diag([1, 1.2e-3]).reshape(1, 2, 2), np.eye(2).reshape(2, 2, 1)]
    x = TensorTrain([*[np.ones((1, 2, 1))] * 20, *pair])
    with pytest.warns(krptt.AccuracyWarning, match="more than cutoff: max_rank") as seen:
        info = krptt.round(x, cutoff=1e-6, max_rank=1, full_output=True)[1]
    assert not info.converged
    assert (seen[0].message.error, seen[0].message.tolerance) == pytest.approx((1.2e-3, 1e-3), 1e-5)


def test_a_cutoff_on_an_operator_and_on_nested_products(rng):
    H = spin_chains.heisenberg(6)
    assert np.allclose(krptt.round(H + H, cutoff=1e-20).to_dense(), 2 * H.to_dense())
    A, x = TTOperator(physics.heisenberg(10)), train(rng, (2,) * 10, 8)
    nested = A @ (A @ (A @ (A @ x)))
    assert error(krptt.round(nested, cutoff=1e-8, rng=rng), nested.to_dense()) <= 3e-4


@pytest.mark.parametrize("charged", [False, True])
def test_a_cutoff_in_the_window_and_in_gates(charged):
    x = workloads.neel_quench(10, 3, 32)
    x = x if charged else x.with_charges(None)
    values, psi = x.singular_values(5), CanonicalTrain(x)
    tails = np.cumsum(values[::-1] ** 2)[::-1] / (values**2).sum()
    psi.focus(4, 6)
    assert psi.focus(5, 6, cutoff=1e-4) ** 2 == pytest.approx(
        tails[tails <= 1e-4][0] * values @ values
    )
    assert psi.ranks[5] == (tails > 1e-4).sum()

    psi, A = CanonicalTrain(x), TTOperator(physics.heisenberg(4))
    truth = np.einsum("ij,ajb->aib", A.to_dense(), x.to_dense().reshape(8, 16, 8)).reshape(x.shape)
    cut = psi.apply(A, 3, cutoff=1e-5, rng=0)
    assert 0 < error(psi.to_train(), truth) <= cut / np.linalg.norm(truth) * 1.001 <= (5e-5) ** 0.5

    (gate, _), array = workloads.trotter_gates(10)[0], x.to_dense()
    y, info = krptt.apply_gates(x, [(gate, (4, 5))], cutoff=1e-4, full_output=True)
    truth = np.einsum("ij,ajb->aib", gate, array.reshape(16, 4, 16)).reshape(32, 32)
    squares = np.linalg.svd(truth, compute_uv=False) ** 2
    assert y.ranks[5] == (np.cumsum(squares[::-1]) > 1e-4 * squares.sum()).sum()
    assert info.error == pytest.approx(error(y, truth.reshape(x.shape)))
    gates = [*workloads.trotter_gates(10), (gate, (1, 7))]
    assert krptt.apply_gates(x, gates, cutoff=1e-6, full_output=True)[1].converged
    with pytest.warns(krptt.AccuracyWarning, match="more than cutoff: max_rank"):
        krptt.apply_gates(x, gates, cutoff=1e-6, max_rank=4)


@pytest.mark.parametrize(
    ("options", "kind", "text"),
    [
        ({"cutoff": 1e-8, "rtol": 1e-4}, ValueError, "cutoff .* rtol"),
        ({"cutoff": 1e-8, "atol": 1e-4}, ValueError, "cutoff .* atol"),
        ({"cutoff": -1.0}, ValueError, "cutoff must be zero or positive"),
        ({"cutoff": "1e-8"}, TypeError, "cutoff must be a real number"),
        ({"max_rank": 7.5}, TypeError, "max_rank must be an integer, got 7.5"),
        ({"max_rank": np.nan}, TypeError, "max_rank must be an integer, got nan"),
        ({"max_rank": -np.inf}, TypeError, "max_rank must be an integer, got -inf"),
        ({"max_rank": 0.0}, ValueError, "max_rank must be at least 1"),
    ],
)
def test_bad_goals(rng, options, kind, text):
    x = train(rng, (2, 2, 2), 2)
    for call in (
        lambda: krptt.round(x, **options),
        lambda: krptt.apply_gates(x, [], **options),
        lambda: CanonicalTrain(x).focus(1, 2, **options),
        lambda: CanonicalTrain(x).apply(TTOperator.eye([2, 2]), **options),
    ):
        with pytest.raises(kind, match=text):
            call()


@pytest.mark.parametrize("kind", [float, np.float32, Fraction, np.array, lambda n: [float(n)] * 3])
def test_a_whole_cap_of_any_type(rng, kind):
    x = train(rng, (4,) * 4, 4)
    assert krptt.round(x, max_rank=kind(2.0)).ranks == (1, 2, 2, 2, 1)
    assert TensorTrain.from_dense(x.to_dense(), max_rank=kind(2.0)).ranks == (1, 2, 2, 2, 1)
    (psi := CanonicalTrain(x)).focus(1, 2, max_rank=kind(2.0))
    assert psi.ranks[1] == 2


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("cap", [np.inf, 1e4, 1e300, [3, np.inf, 4.0]])
def test_the_spellings_of_no_cap(rng, method, cap):
    x = train(rng, (4,) * 4, 3)
    assert error(y := krptt.round(x + x, max_rank=cap, method=method), 2 * dense(x)) < 1e-13
    assert y.ranks == x.ranks


def test_an_infinite_cap_is_none_for_a_solver():
    H = spin_chains.heisenberg(8)
    assert krptt.eigsh(H, max_rank=np.inf, rng=0)[0] == krptt.eigsh(H, rng=0)[0]


def departure(cores, center):
    matrices = [core.reshape(-1, core.shape[-1]) for core in cores[:center]]
    matrices += [core.reshape(len(core), -1).T for core in cores[center + 1 :]]
    return max(np.abs(q.conj().T @ q - np.eye(q.shape[1])).max() for q in matrices)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("center", [0, 2, -1])
def test_a_center(rng, method, dtype, center):
    x = TensorTrain(decaying_cores(rng, (9, 8, 7, 8, 9), 8, dtype))
    plain, y = (krptt.round(x, rtol=1e-2, method=method, rng=0, center=c) for c in (None, center))
    assert departure(y.cores, center % 5) <= 100 * eps(dtype)
    assert error(y, dense(plain)) <= 100 * eps(dtype)


@pytest.mark.parametrize("center", [0, 3, -1])
def test_a_center_with_charges_and_of_an_operator(center):
    x, H = workloads.neel_quench(8, 2, 16), spin_chains.heisenberg(8)
    y, A = krptt.round(x + x, rtol=1e-9, center=center), krptt.round(H, center=center)
    assert y.charges
    assert max(departure(list(z.cores), center % 8) for z in (y, A)) <= 1e-13
    assert error(y, 2 * x.to_dense()) <= 1e-9
    assert np.allclose(A.to_dense(), H.to_dense())
    with pytest.raises(ValueError, match="center must be less than the 8 modes"):
        krptt.round(x, center=8)


def test_cores_that_are_orthonormal_already_are_kept(rng):
    x = train(rng, (5,) * 6, 4).orthogonalize(4)
    moved = x.orthogonalize(2)
    assert [np.array_equal(a, b) for a, b in zip(x.cores, moved.cores, strict=True)] == [
        1,
        1,
        0,
        0,
        0,
        1,
    ]
    assert not any(map(np.shares_memory, x.cores, moved.cores))
    nearly = TensorTrain([x.cores[0] + 1e-11 * gaussian(rng, x.cores[0].shape), *x.cores[1:]])
    assert departure(nearly.orthogonalize(4).cores, 4) <= 1e-14


@pytest.mark.parametrize("dtype", DTYPES)
def test_any_sequence_of_inserts_and_contractions(rng, dtype):
    x = train(rng, (2, 3, 2), 2, dtype)
    psi, truth = CanonicalTrain(x), dense(x)
    for _ in range(40):
        start = int(rng.integers(psi.ndim + 1))
        psi.focus(start, min(start + int(rng.integers(3)), psi.ndim))
        kind = dtype if rng.random() < 0.95 else "complex128"
        if psi.ndim == 1 or (psi.ndim < 6 and rng.random() < 0.5):
            k, vector = rng.integers(psi.ndim + 1), gaussian(rng, rng.integers(1, 4), kind)
            psi.insert(k, vector)
            truth = np.moveaxis(np.multiply.outer(truth, vector), -1, k)
            # A gate entangles the new mode, so that later sums see ranks.
            psi.focus(first := min(k, psi.ndim - 2), first + 2)
            gate = np.linalg.qr(gaussian(rng, (np.prod(psi.shape[first : first + 2]),) * 2, dtype))[
                0
            ]
            psi.multiply(gate, first)
            flat = truth.reshape(np.prod(truth.shape[:first], dtype=int), len(gate), -1)
            truth = (gate @ flat).reshape(truth.shape)
        else:
            k = rng.integers(-psi.ndim, psi.ndim)
            # Weights along the largest fibre do not cancel.
            fibres = np.moveaxis(truth, k, -1).reshape(-1, truth.shape[k])
            weights = fibres[np.argmax(np.linalg.norm(fibres, axis=1))].conj()
            psi.contract(k, weights := weights / np.linalg.norm(weights))
            truth = np.tensordot(truth, weights, (k, 0))
        assert (psi.shape, eps(psi.dtype)) == (truth.shape, eps(dtype))
        assert error(psi.to_train(), truth) <= 1e3 * eps(dtype)
        assert np.linalg.norm(psi.local) * 2.0**psi.exponent == pytest.approx(
            np.linalg.norm(truth), 1e-3
        )


def test_insert_and_contract_at_any_scale_and_with_zeros(rng):
    psi = CanonicalTrain(x := train(rng, (2, 3), 2))
    for _ in range(3):
        psi.insert(1, [1e300, 0])
    assert psi.window == range(1)
    for _ in range(3):
        psi.contract(1, [1e-300, 5])
    assert error(psi.to_train(), dense(x)) <= 1e-14
    psi.insert(2, [0, 0])
    assert not psi.to_train().to_dense().any()


def test_insert_and_contract_drop_charges_and_keep_columns(rng):
    x = workloads.neel_quench(6, 1, 8)
    (psi := CanonicalTrain(x)).contract(2, [1, 2])
    assert psi.to_train().charges is None
    assert error(psi.to_train(), np.tensordot(x.to_dense(), [1, 2], (2, 0))) <= 1e-14
    psi.local = np.column_stack([psi.local, 2 * psi.local])
    psi.insert(0, [3])
    psi.contract(-1, [1, 1])
    assert error(psi.to_train(1), 2 * dense(psi.to_train(0))) <= 1e-14


@pytest.mark.parametrize(
    ("call", "text"),
    [
        (lambda psi: psi.insert(4, [1]), "k must be a bond from 0 to 3"),
        (lambda psi: psi.insert(-1, [1]), "k must be at least 0"),
        (lambda psi: psi.insert(0, []), "vector must be a non-empty vector"),
        (lambda psi: psi.insert(0, np.eye(2)), "vector must be a non-empty vector"),
        (lambda psi: psi.insert(0, [np.nan]), "vector contains NaN"),
        (lambda psi: psi.contract(3, [1, 1]), "k must be less than the 3 modes"),
        (
            lambda psi: psi.contract(1, [1, 1, 1]),
            "weights must have the 2 entries of mode 1, got 3",
        ),
    ],
)
def test_a_refused_change_of_modes_leaves_the_train_alone(call, text):
    psi = CanonicalTrain(x := TensorTrain.ones([2] * 3).with_charges([[0, 1]] * 3, total=1))
    with pytest.raises(ValueError, match=text):
        call(psi)
    assert psi.to_train().charges
    assert error(psi.to_train(), x.to_dense()) <= 1e-14
    with pytest.raises(ValueError, match="only mode"):
        CanonicalTrain(TensorTrain.ones([2])).contract(0, [1, 1])


def test_projections_notice_other_modes_of_the_same_shape(rng):
    x, A = train(rng, (2,) * 4, 2), spin_chains.heisenberg(4)
    psi = CanonicalTrain(x)
    H, b, before = ProjectedOperator(A, psi), ProjectedTrain(x, psi), psi.copy()
    residual, expansion, matrix = ProjectedResidual(H, b), BondExpansion(H), H.local().to_dense()
    psi.insert(4, [1, 0])
    psi.contract(0, [1, 1])
    psi.focus(2, 2)
    for call in H.local, b.local, residual.expand, expansion.expand, lambda: H.residual_norm(0):
        with pytest.raises(ValueError, match="the modes of psi have changed"):
            call()
    again = pickle.loads(pickle.dumps(ProjectedOperator(A, psi)))
    assert np.allclose(again.local().to_dense(), ProjectedOperator(A, psi).local().to_dense())
    psi.restore(before)
    assert np.allclose(H.local().to_dense(), matrix)


@pytest.mark.parametrize("kind", [TensorTrain, TTOperator])
@pytest.mark.parametrize("end", [0, -1])
def test_the_advice_on_an_open_end_works(kind, end):
    modes = (2,) if kind is TensorTrain else (2, 2)
    cores = [np.ones((1 if end else 3, *modes, 2)), np.ones((2, *modes, 3 if end else 1))]
    with pytest.raises(ValueError, match="make that bond a mode") as caught:
        kind(cores)
    core = eval(str(caught.value).partition(" add ")[2].partition(" as the")[0], {"np": np})
    assert kind([*cores, core] if end else [core, *cores]).ndim == 3
