import dataclasses
from types import SimpleNamespace

import numpy as np
import pytest
from contract import CASES, check_contract
from support import (
    ALL_METHODS,
    DTYPES,
    METHODS,
    decaying_cores,
    dense,
    error,
    random_cores,
    train,
)

import krptt
from benchmarks import reference as ref
from krptt import KRP, OrthRand, PublishedKRP, RandOrth, TensorTrain
from krptt._contraction.terms.algebra import DenseAlgebra
from krptt._kernels.threads.team import SOLO
from krptt._rounding.randomized.growth import Condensed, GrowingBasis
from krptt._rounding.sweep.loop import Step


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("method", METHODS)
def test_contract(rng, case, dtype, method):
    check_contract(rng, case, dtype, method)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.slow
def test_cores_large_enough_for_the_tiled_kernels(rng, threads, kernel, dtype, method):
    cores = decaying_cores(rng, (20, 30, 30, 20), 20, dtype, terms=5, ratio=0.03)
    y = krptt.round(TensorTrain(cores), rtol=1e-2, method=method, rng=rng)
    assert error(y, dense(cores)) <= 1e-2
    assert max(y.ranks) <= 40


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("oversample", [0, None])
@pytest.mark.parametrize("coherent", [False, True])
def test_a_tall_sketch_recovers_an_exact_rank(rng, threads, kernel, dtype, oversample, coherent):
    cores = random_cores(rng, (12, 60, 60, 12), 8, dtype)
    if coherent:  # a sample of the slices then misleads
        cores[1][:, 1::3] *= 1e3
    x, method = TensorTrain(ref.add([cores] * 3)), KRP(oversample=oversample)
    y = krptt.round(x, max_rank=8, method=method, rng=7)
    assert error(y, 3 * dense(cores)) <= 30 * np.sqrt(np.finfo(dtype).eps)
    measured = krptt.round(x, max_rank=8, method=method, rng=7, full_output=True)[0]
    assert all(map(np.array_equal, y.cores, measured.cores))


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(
    "method", [KRP(oversample=0), RandOrth(oversample=0), OrthRand(oversample=0), PublishedKRP()]
)
def test_fixed_rank_algorithms_recover_an_exact_rank(rng, case, dtype, method):
    shape, ranks = CASES[case]
    x = train(rng, shape, ranks, dtype)
    y = krptt.round((x + x).evaluate(), max_rank=x.ranks[1:-1], method=method, rng=rng)
    assert np.all(np.less_equal(y.ranks, x.ranks))
    # Square sketches can be ill-conditioned, and so lose up to half the digits.
    assert error(y, 2 * dense(x)) <= 30 * np.sqrt(np.finfo(dtype).eps)


@pytest.mark.parametrize("rtol", [1e-1, 1e-3, 1e-7])
@pytest.mark.parametrize("dtype", ["float64", "complex128"])
def test_svd_is_the_classical_algorithm(rng, rtol, dtype):
    cores = decaying_cores(rng, (7, 8, 9, 8, 7), 3, dtype, terms=14, ratio=0.25)
    y, info = krptt.round(TensorTrain(cores), rtol=rtol, method="svd", full_output=True)
    expected = ref.round_classical(cores, rtol)
    assert [core.shape for core in y.cores] == [core.shape for core in expected]
    assert error(y, dense(cores)) == pytest.approx(error(expected, dense(cores)), rel=1e-4)
    assert info.error == pytest.approx(error(y, dense(cores)), rel=1e-3)
    assert np.linalg.norm(info.bond_errors) == pytest.approx(info.error)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("compress", [False, True])
@pytest.mark.filterwarnings("ignore:.*published stopping rule")
@pytest.mark.slow
def test_published_algorithm_is_as_accurate_as_its_numpy_version(rng, dtype, compress):
    cores = decaying_cores(rng, (50, 4, 50), 2, dtype, terms=20, ratio=0.5)
    x, truth, method = TensorTrain(cores), dense(cores), PublishedKRP(compress=compress)
    with pytest.warns(krptt.AccuracyWarning, match="max_rank"):
        assert max(krptt.round(x, rtol=1e-4, max_rank=3, method=method, rng=rng).ranks) == 3
    ours = [krptt.round(x, rtol=1e-2, method=method, rng=rng) for _ in range(40)]
    theirs = [ref.round_krp([cores], 1e-2, rng, compress=compress) for _ in range(40)]
    errors = [np.median([error(y, truth) for y in results]) for results in (ours, theirs)]
    assert 0.5 < errors[0] / errors[1] < 2


@pytest.mark.parametrize("method", [PublishedKRP(), KRP(oversample=0)])
def test_fixed_rank_is_as_accurate_as_its_numpy_version(rng, method):
    cores = decaying_cores(rng, (20, 6, 20), 2, terms=10, ratio=0.6)
    x, truth = TensorTrain(cores), dense(cores)
    ours = [krptt.round(x, max_rank=8, method=method, rng=rng) for _ in range(40)]
    theirs = [ref.round_krp_fixed([cores], 8, rng) for _ in range(40)]
    errors = [np.median([error(y, truth) for y in results]) for results in (ours, theirs)]
    assert 0.7 < errors[0] / errors[1] < 1.3


def test_orth_rand_without_compression_meets_the_tolerance(rng):
    cores = decaying_cores(rng, (9, 9, 9, 9), 5, terms=12, ratio=0.3)
    y, info = krptt.round(
        TensorTrain(cores), rtol=1e-3, method=OrthRand(compress=False), rng=rng, full_output=True
    )
    assert error(y, dense(cores)) == pytest.approx(info.error, rel=1e-6)
    assert 1e-4 < info.error <= 1e-3


def test_oversampling_is_the_default_and_helps(rng):
    x = krptt.gallery.perturbed_low_rank(5, 12, 10, noise=1e-3, noise_rank=30, rng=rng)
    plain = krptt.round(x, max_rank=10, method=KRP(oversample=0), rng=rng)
    default, info = krptt.round(x, max_rank=10, method="krp", rng=rng, full_output=True)
    assert error(default, dense(x)) < min(2.5e-3, error(plain, dense(x)))
    assert 0.5 < info.error / error(default, dense(x)) < 2


@pytest.mark.parametrize("method", METHODS)
def test_any_memory_order_and_read_only_input(rng, method):
    cores = decaying_cores(rng, (5, 6, 7, 4), 3)
    odd = [
        np.asfortranarray(cores[0]),
        cores[1].repeat(2, axis=1)[:, ::2],
        cores[2][::-1].copy()[::-1],
        cores[3].astype(">f8"),
    ]
    before = [core.copy() for core in cores]
    for core in (*cores, *odd):
        core.flags.writeable = False
    first, second = (
        krptt.round(TensorTrain(c), rtol=1e-2, method=method, rng=1) for c in (cores, odd)
    )
    assert all(map(np.array_equal, first.cores, second.cores))
    assert all(map(np.array_equal, cores, before))
    assert not any(np.shares_memory(a, b) for a in first.cores for b in cores)


@pytest.mark.parametrize("options", [{"rtol": 1e-2}, {"max_rank": 4}])
@pytest.mark.parametrize("method", ["krp", "rand-orth", "orth-rand"])
def test_the_seed_alone_decides_the_bits(rng, threads, method, options):
    x = TensorTrain(decaying_cores(rng, (9,) * 4, 6, terms=10))
    state = np.random.get_state()[1].copy()  # noqa: NPY002
    first = krptt.round(x, method=method, rng=5, **options)
    same, _ = krptt.round(
        x, method=method, rng=np.random.default_rng(5), full_output=True, **options
    )
    other = krptt.round(x, method=method, rng=6, **options)
    krptt.round(x, method=method, **options)
    assert all(map(np.array_equal, first.cores, same.cores))
    assert not all(map(np.array_equal, first.cores, other.cores))
    assert np.array_equal(state, np.random.get_state()[1])  # noqa: NPY002


@pytest.mark.parametrize("method", METHODS)
def test_max_rank_against_the_tolerance(rng, method):
    cores = decaying_cores(rng, (8,) * 4, 3, terms=8)
    x, truth = TensorTrain(cores), dense(cores)
    with pytest.warns(krptt.AccuracyWarning, match="max_rank is too small"):
        y, info = krptt.round(
            x, rtol=1e-8, max_rank=[2, 5, 3], method=method, rng=rng, full_output=True
        )
    assert y.ranks == (1, 2, 5, 3, 1)
    assert not info.converged
    best = krptt.round(x, max_rank=[2, 5, 3], method="svd")
    assert error(y, truth) <= 1.3 * error(best, truth)
    assert error(krptt.round(x, rtol=0.1, max_rank=9, method=method, rng=rng), truth) <= 0.1


@pytest.mark.parametrize("method", ALL_METHODS)
def test_max_rank_above_the_present_ranks(rng, method):
    x = train(rng, (4, 5, 6, 4), [3, 5, 2])
    y = krptt.round(x, max_rank=10**12, method=method, rng=rng)
    assert y.ranks == x.ranks
    assert error(y, dense(x)) < 1e-13


@pytest.mark.parametrize("rtol", [1, 2.5, np.inf])
@pytest.mark.parametrize("method", ALL_METHODS)
def test_rtol_of_one_or_more_gives_rank_one(rng, method, rtol):
    x = train(rng, (4,) * 5, 6)
    y = krptt.round(x, rtol=rtol, method=method, rng=rng)
    assert set(y.ranks) == {1}
    assert error(y, dense(x)) <= 1


@pytest.mark.parametrize("atol", [10.0, 1e300, np.inf])
@pytest.mark.parametrize("method", METHODS)
def test_atol_far_above_the_norm(rng, method, atol):
    x = 1e-100 * train(rng, (4,) * 5, 30)
    assert set(krptt.round(x, atol=atol, method=method, rng=rng).ranks) == {1}


@pytest.mark.parametrize(
    ("dtype", "rtol"), [("float32", 1e-9), ("float64", 1e-20), ("complex128", 0)]
)
@pytest.mark.parametrize("method", ALL_METHODS)
def test_rtol_below_the_precision(rng, method, dtype, rtol):
    x = train(rng, (6,) * 4, 4, dtype)
    with pytest.warns(krptt.AccuracyWarning, match="round-off"):
        y, info = krptt.round(x + x + x, rtol=rtol, method=method, rng=rng, full_output=True)
    assert not info.converged
    assert y.ranks == x.ranks
    assert error(y, 3 * dense(x)) < 100 * np.finfo(dtype).eps


@pytest.mark.parametrize("dtype", DTYPES)
def test_on_a_noise_floor_only_the_signal_is_kept(rng, dtype):
    """The columns that only sharpen a basis are dropped, at next to no cost in error."""
    signal, noise = (dense(random_cores(rng, (900, 300), rank, dtype)) for rank in (12, 300))
    matrix = signal / np.linalg.norm(signal) + 1e-3 * noise / np.linalg.norm(noise)
    matrix, random = matrix.astype(dtype), rng.standard_normal((300, 112)).astype(dtype)
    source = SimpleNamespace(
        shape=matrix.shape, ranks=[1, 300], team=SOLO, algebra=DenseAlgebra(SOLO)
    )
    step = Step(source, 0, np.eye(1), 1.0)
    step.unfolding = matrix
    growing = GrowingBasis(step, matrix @ random[:, 32:] / 80**0.5, 0.0)
    growing.extend(random[:, :16])
    before = growing.extend(random[:, 16:32])[-1]
    (basis, carry), after = Condensed(growing).within(1.1 * before)
    assert 12 <= len(carry) <= 16
    assert before <= after <= 1.1 * before
    assert np.linalg.norm(matrix - basis @ carry) == pytest.approx(after, rel=0.1)
    np.testing.assert_allclose(basis.conj().T @ basis, np.eye(len(carry)), atol=1e-5)


def test_auto_sketches_only_where_it_pays(rng):
    def ran(x, **options):
        return krptt.round(x, rng=rng, full_output=True, **options)[1].method

    compressible = krptt.gallery.perturbed_low_rank(6, 20, 5, noise=1e-9, noise_rank=200, rng=rng)
    assert ran(compressible, rtol=1e-4) == ran(compressible, max_rank=5) == "krp"
    assert ran(train(rng, (20,) * 5, 120), rtol=1e-4) == "gram"
    assert ran(train(rng, (20,) * 5, 120), rtol=1e-9) == "svd"
    assert ran(train(rng, (3, 3, 3), 2), rtol=1e-4) == "gram"
    assert ran(train(rng, (3, 3, 3), 2), rtol=1e-9) == "svd"


def test_options_and_reports_are_frozen(rng):
    info = krptt.round(train(rng, (3, 3), 2), method=krptt.SVD(), full_output=True)[1]
    for record, field in ((info, "error"), (KRP(), "oversample")):
        with pytest.raises(dataclasses.FrozenInstanceError):
            setattr(record, field, 1)


@pytest.mark.parametrize("method", METHODS)
def test_random_shapes(rng, method):
    for _ in range(40):
        shape = rng.integers(1, 7, rng.integers(1, 7)).tolist()
        dtype, rtol = rng.choice(["float64", "complex128"]), 10 ** rng.uniform(-11, -0.3)
        parts = [
            ref.scaled(random_cores(rng, shape, rng.integers(1, 9, len(shape) - 1), dtype), 0.03**j)
            for j in range(rng.integers(1, 8))
        ]
        y = krptt.round(TensorTrain(ref.add(parts)), rtol=rtol, method=method, rng=rng)
        assert error(y, sum(map(dense, parts))) <= rtol
