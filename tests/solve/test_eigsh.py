"""`eigsh` against dense eigenvalues and closed forms."""

import logging

import numpy as np
import pytest
import scipy.sparse.linalg
from support import DTYPES, dense, dense_matrix, eps, random_cores

import krptt
from benchmarks.inputs import models, sectors, spin_chains
from benchmarks.inputs.models import X, Z
from benchmarks.studies import dynamics, ground_states
from krptt import KroneckerOperator, TensorTrain, TTOperator


def check(A, matrix, k, rtol, sign=1, **options):
    values, vectors, info = krptt.eigsh(
        A, k, which="SA" if sign > 0 else "LA", rtol=rtol, **options
    )
    columns = np.column_stack([dense(x).ravel() for x in vectors])
    residuals = np.linalg.norm(matrix @ columns - columns * values, axis=0) / np.abs(values)
    np.testing.assert_allclose(values, sign * np.linalg.eigvalsh(sign * matrix)[:k], rtol=rtol)
    np.testing.assert_allclose(columns.T.conj() @ columns, np.eye(k), atol=1e3 * eps(values.dtype))
    assert info.converged
    assert residuals.max() <= rtol
    assert info.residual == pytest.approx(residuals.max(), rel=0.02, abs=100 * eps(values.dtype))
    return values, vectors, info


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("shape", [(9,), (1, 6, 1), (3, 5, 2, 4), (2,) * 8])
def test_any_dtype_and_shape(rng, dtype, shape):
    cores = random_cores(rng, [(n, n) for n in shape], 2, dtype)
    B, half = TTOperator(cores), dense_matrix(cores)
    sign, rtol = rng.choice([1, -1]), 1e-3 if eps(dtype) > 1e-10 else 1e-9
    values, vectors, _ = check(B + B.H, half + half.T.conj(), 2, rtol, sign, rng=rng)
    assert (values.dtype, vectors[0].dtype) == (np.finfo(dtype).dtype, dtype)


@pytest.mark.parametrize("family", dynamics.HERMITIAN)
@pytest.mark.parametrize("index", [1, *(pytest.param(i, marks=pytest.mark.slow) for i in (0, 2))])
def test_study_slice(rng, family, index):
    run = dynamics.eigenvalues(family, index, int(rng.integers(2**31)))
    assert run.converged
    assert run.excess <= 1


def test_a_multiplet_from_a_product_state_in_another_sector(rng):
    H, up = spin_chains.heisenberg(8), TensorTrain.from_vectors([[1, 0]] * 8)
    values, *_ = check(H, dense_matrix(H), 4, 1e-7, x0=[up, 0 * up], rng=rng)
    assert np.ptp(values[1:]) < 1e-9


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_closed_form_at_any_scale(rng, scale):
    (value,), _, _ = krptt.eigsh(scale * spin_chains.ising(30, 1.0), rtol=1e-5, rng=rng)
    assert value / scale == pytest.approx(1 - 1 / np.sin(np.pi / 122), rel=1e-8)


@pytest.mark.slow
def test_long_sparse_and_implicit_modes(rng):
    T = models.second_difference(400)
    for factor in T, scipy.sparse.linalg.aslinearoperator(models.second_difference(70)):
        n = factor.shape[0]
        A = KroneckerOperator([{k: factor} for k in range(3)], shape=[n] * 3)
        (value,), _, _ = krptt.eigsh(A, rng=rng)
        assert value == pytest.approx(12 * ((n + 1) * np.sin(np.pi / 2 / (n + 1))) ** 2, rel=1e-8)


@pytest.mark.slow
def test_a_thousand_sites(rng):
    (value,), _, _ = krptt.eigsh(spin_chains.ising(1000, 3.0), rng=rng)
    assert value == pytest.approx(spin_chains.ising_energy(1000, 3.0), rel=1e-6)


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"maxiter": 1}, "maxiter=1"), ({"max_rank": 3}, "max_rank"), ({"rtol": 1e-19}, "round-off")],
)
def test_out_of_reach(rng, options, cause):
    H = spin_chains.heisenberg(10)
    with pytest.warns(krptt.AccuracyWarning, match=cause):
        (value,), (x,), info = krptt.eigsh(H, rng=rng, **{"rtol": 1e-9} | options)
    vector = dense(x).ravel()
    residual = np.linalg.norm(dense_matrix(H) @ vector - value * vector) / abs(value)
    assert not info.converged
    assert info.residual == pytest.approx(residual, rel=0.02, abs=1e-13)
    assert max(x.ranks) <= options.get("max_rank", 32)
    assert info.iterations < 40


def test_a_zero_eigenvalue_needs_atol(rng):
    A = KroneckerOperator([{k: np.eye(2) + (X + Z) / 2**0.5} for k in range(6)], shape=[2] * 6)
    with pytest.warns(krptt.AccuracyWarning, match="atol"):
        krptt.eigsh(A, rng=rng)
    assert krptt.eigsh(A, atol=1e-9, rng=rng)[0] == pytest.approx([0], abs=1e-9)
    assert krptt.eigsh(0 * A, 2, rng=rng)[0].tolist() == [0, 0]


def test_progress_is_reported_and_repeats(caplog, threads):
    H, seen = spin_chains.ising(12), []
    with caplog.at_level(logging.INFO, "krptt.eigsh"):
        _, (x,), info = krptt.eigsh(H, rng=1, callback=seen.append)
    assert tuple(seen) == info.residual_history
    assert len(caplog.records) == info.iterations == len(info.rank_history)
    np.testing.assert_array_equal(dense(x), dense(krptt.eigsh(H, rng=1)[1][0]))


@pytest.mark.parametrize(
    ("change", "kind", "text"),
    [
        ({"A": np.eye(8)}, TypeError, "A must be"),
        ({"A": KroneckerOperator([[X, np.triu(X), Z]])}, ValueError, "not Hermitian"),
        ({"A": 1j * spin_chains.ising(3)}, ValueError, "not Hermitian"),
        ({"A": KroneckerOperator([[np.ones((3, 2))]])}, ValueError, "not square"),
        ({"A": KroneckerOperator([[X, None]])}, ValueError, "no size"),
        ({"A": TTOperator([np.full((1, 2, 2, 1), np.nan)] * 3)}, ValueError, "NaN"),
        ({"k": 0}, ValueError, "k must"),
        ({"k": 9}, ValueError, "k must be at most the size 8"),
        ({"k": 3, "max_rank": 2}, ValueError, "max_rank"),
        ({"which": "LM"}, ValueError, "which"),
        ({"x0": np.ones(8)}, TypeError, "x0"),
        ({"x0": TensorTrain.ones([2, 2])}, ValueError, "x0"),
        ({"x0": TensorTrain([np.full((1, 2, 1), np.nan)] * 3)}, ValueError, "x0 contains NaN"),
        ({"rtol": -1}, ValueError, "rtol"),
        ({"maxiter": 0}, ValueError, "maxiter"),
        ({"callback": 3}, TypeError, "callback"),
    ],
)
def test_bad_arguments(change, kind, text):
    with pytest.raises(kind, match=text):
        krptt.eigsh(**{"A": spin_chains.ising(3)} | change)


@pytest.mark.parametrize("family", ground_states.FAMILIES)
def test_chains_that_tempt_it_to_form_domains(rng, family):
    H, energy = ground_states.FAMILIES[family](rng, 30)
    assert krptt.eigsh(H, rng=rng)[0][0] == pytest.approx(energy, rel=1e-5)


@pytest.mark.parametrize("family", ground_states.CHARGED)
def test_the_lowest_level_of_a_sector_far_from_the_guess(rng, family):
    H, x0, levels = ground_states.CHARGED[family](rng)
    values, vectors, _ = krptt.eigsh(H, len(levels), x0=x0, rng=rng)
    assert values == pytest.approx(levels, rel=1e-5)
    assert vectors[0].charges.total == x0.charges.total


def test_a_product_state_with_charges_is_relaxed_in_its_own_subspace(rng):
    """Only the guess knows the pattern of the immobile particles that the last term rewards."""
    d, up = 16, sectors.SPINS[0]
    pattern = rng.permutation([0, 1] * (d // 2))
    reward = {k: np.diag([1.0 - bit, bit] * 2) for k, bit in enumerate(pattern)}
    terms = [{i: -up.T, j: up} for k in range(d - 1) for i, j in ((k, k + 1), (k + 1, k))]
    terms.append(reward | {0: -3 * reward[0]})
    H = KroneckerOperator(terms, shape=[4] * d, parity=sectors.PARITY)
    indices = 2 * (np.arange(d) % 2) + pattern
    x0 = TensorTrain.from_vectors(np.eye(4)[indices]).with_charges([sectors.ORBITAL] * d)
    sea = -2 * np.cos(np.pi * np.arange(1, d // 2 + 1) / (d + 1)).sum()
    assert krptt.vdot(x0, H @ x0) == pytest.approx(-3)
    assert krptt.eigsh(H, x0=x0, rng=rng)[0] == pytest.approx([sea - 3])


@pytest.mark.parametrize(("d", "is_logged"), [(8, False), (44, True)])
def test_the_log_tells_of_sectors_that_the_start_left_out(caplog, d, is_logged):
    x0 = spin_chains.neel(d).with_charges([[0, 1]] * d)
    with caplog.at_level("INFO", "krptt.eigsh"):
        krptt.eigsh(spin_chains.heisenberg(d), x0=x0, rtol=1e-2, rng=0)
    assert ("sectors" in caplog.text) == is_logged


def test_a_guess_in_a_valley_that_no_search_finds(rng):
    d, bits = 40, rng.integers(2, size=40)
    needle = {k: np.diag(np.eye(2)[bit]) for k, bit in enumerate(bits)}
    terms = [{k: -Z} for k in range(d)] + [needle | {0: -200 * needle[0]}]
    guess = TensorTrain.from_vectors(
        np.eye(2)[bits] + 0.3 * np.eye(2)[1 - bits] * (np.arange(d) < 2)[:, None]
    )
    (value,), _, _ = krptt.eigsh(KroneckerOperator(terms, shape=[2] * d), x0=guess, rng=rng)
    assert value == pytest.approx(2 * bits.sum() - d - 200)


@pytest.mark.parametrize("k", [1, 3])
def test_its_own_solution_takes_two_sweeps(rng, k):
    H = spin_chains.heisenberg(12)
    assert krptt.eigsh(H, k, x0=krptt.eigsh(H, k, rng=rng)[1], rng=rng)[2].iterations <= 2


@pytest.mark.parametrize(
    ("shape", "k"),
    [
        ((12, 12, 1), 1),
        ((12, 12, 2), 3),
        ((1, 2, 30), 7),
        ((2,) * 8, 15),
        ((2,) * 5, 32),
        ((70, 1, 2), 9),
    ],
)
def test_any_count_beside_any_modes(rng, shape, k):
    A, matrix = models.operator(
        [{j: models.second_difference(n)} for j, n in enumerate(shape)], shape
    )
    check(A, matrix.toarray(), k, 1e-6, rng=rng)


def test_a_count_that_cannot_fit_is_refused():
    with pytest.raises(MemoryError, match="k = 100000"):
        krptt.eigsh(spin_chains.ising(60), 100_000)


def test_the_largest_value_is_logged_with_its_sign(caplog):
    with caplog.at_level(logging.INFO, "krptt.eigsh"):
        (value,), _, _ = krptt.eigsh(spin_chains.heisenberg(6), which="LA", rng=0)
    assert value == pytest.approx(1.25)
    assert "value 1.25" in caplog.text


@pytest.mark.parametrize("k", [1, 2])
def test_values_that_settle_at_a_cap(rng, k):
    H, exact = spin_chains.ising(24), spin_chains.ising_energy(24)
    values, vectors, info = krptt.eigsh(H, k, max_rank=4, rng=rng)  # a warning would raise
    assert info.converged
    assert info.residual > 1e-5
    assert max(vectors[0].ranks) == 4
    assert len(info.value_history) == info.iterations
    assert info.value_history[-1] == tuple(values)
    with pytest.warns(krptt.AccuracyWarning, match="max_rank"):
        best, _, longer = krptt.eigsh(H, k, max_rank=4, rtol=1e-9, rng=rng)
    assert longer.iterations > info.iterations
    assert abs(values[0] - best[0]) < 0.1 * (best[0] - exact)


def test_values_that_have_not_settled_warn(rng):
    with pytest.warns(krptt.AccuracyWarning):
        assert not krptt.eigsh(spin_chains.heisenberg(60), max_rank=40, maxiter=1, rng=rng)[
            2
        ].converged


def test_the_history_of_the_largest_values(rng):
    values, _, info = krptt.eigsh(1e200 * spin_chains.ising(12), 2, which="LA", rng=rng)
    assert info.value_history[-1] == tuple(values)
    assert values[0] == pytest.approx(-1e200 * spin_chains.ising_energy(12))
