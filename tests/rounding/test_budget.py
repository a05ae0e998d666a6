"""How the tolerance is split over the bonds, and what large inputs hold in memory."""

import numpy as np
import pytest
from support import DTYPES, at_cap, decaying_cores, dense, eps, error, gaussian, random_cores, train

import krptt
from benchmarks import reference as ref
from benchmarks.inputs import physics
from benchmarks.tools.memory import traced
from krptt import TensorTrain, TTOperator
from krptt._contraction.sketches import families, probe
from krptt._kernels.native import Budget
from krptt._tensors.lowering.front import source_of
from krptt._tensors.lowering.sizes import size_of


def uneven(name):
    """A few bonds hold most of the parameters."""
    if name == "influence":
        layer, before = physics.influence(12, 6, 5)
        return TTOperator(layer) @ TensorTrain(before), 1e-5
    first, second = (TensorTrain(physics.field(8, 24, seed)) for seed in (0, 1))
    return first * second, 1e-4


@pytest.mark.parametrize("name", ["influence", "field"])
@pytest.mark.parametrize("method", ["auto", "gram", "krp", "from_dense"])
def test_a_result_is_smaller_than_with_an_even_split(rng, name, method):
    x, rtol = uneven(name)
    truth, cores = x.to_dense(), x.evaluate().cores
    if method == "from_dense":
        y = TensorTrain.from_dense(truth, rtol=rtol)
        assert ref.size(y.cores) <= 1.05 * ref.size(ref.round_one_threshold(cores, rtol))
    else:
        y = krptt.round(x, rtol=rtol, method=method, rng=rng)
    assert 0.8 * rtol < error(y, truth) <= rtol
    assert ref.size(y.cores) <= 0.97 * ref.size(ref.round_classical(cores, rtol))


def test_svd_stays_the_classical_algorithm():
    x, rtol = uneven("influence")
    expected = ref.round_classical(x.evaluate().cores, rtol)
    assert krptt.round(x, rtol=rtol, method="svd").ranks[:-1] == tuple(map(len, expected))


def test_no_sequence_of_cuts_overspends(rng):
    for _ in range(200):
        d = int(rng.integers(2, 12))
        ranks, sizes = [1, *rng.integers(1, 99, d - 1), 1], rng.integers(1, 9, d)
        highest = None if rng.random() < 0.5 else 1
        budget, spent = Budget(1.0, (d - 1) ** -0.5, ranks, sizes, [200] * (d + 1), highest), 0.0
        for rank in ranks[1:-1]:
            threshold, limit = budget.allowed()
            assert 0 < threshold <= limit
            budget.spend(cut := rng.choice([0.0, threshold, limit]), rank)
            spent += cut**2
        assert spent <= 1 + 1e-12
        assert spent - cut**2 + threshold**2 == pytest.approx(1)  # the last may take all
        with pytest.raises(IndexError, match="no bond"):
            budget.allowed()


@pytest.mark.parametrize("method", ["auto", "gram", "krp"])
@pytest.mark.parametrize("noise", [0.3, 0.6])
def test_a_floor_above_one_bonds_share_is_still_cut(rng, method, noise):
    x = krptt.gallery.perturbed_low_rank(8, 20, 4, noise=noise * 1e-3, noise_rank=70, rng=rng)
    assert max(krptt.round(x, rtol=1e-3, method=method, rng=rng).ranks) == 4


@pytest.mark.parametrize(("d", "n", "rank"), [(12, 30, 25), (6, 100, 20), (20, 10, 25)])
def test_a_floor_is_sketched(rng, d, n, rank):
    x = krptt.gallery.perturbed_low_rank(d, n, rank, noise=3e-6, noise_rank=7 * rank, rng=rng)
    y, info = krptt.round(x, rtol=1e-4, rng=rng, full_output=True)
    assert (info.method, max(y.ranks)) == ("krp", rank)
    assert ref.relative_error(x.cores, y.cores) <= 1e-4


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("shape", [(5, 6, 4, 5), (2,) * 10, (300, 4, 200)])
def test_from_dense_from_both_ends(rng, dtype, shape):
    truth = dense(decaying_cores(rng, shape, 2, dtype, terms=8, ratio=0.3)).astype(dtype)
    y, info = TensorTrain.from_dense(truth, rtol=3e-3, full_output=True)
    assert error(y, truth) == pytest.approx(info.error, rel=0.01)
    assert info.error <= 3e-3
    caps = rng.integers(1, 5, len(shape) - 1)
    assert np.all(TensorTrain.from_dense(truth, max_rank=caps).ranks[1:-1] <= caps)


@pytest.mark.parametrize("tiebreak", ["measure", "accept"])
@pytest.mark.parametrize("factor", [0.9, 1.03, 1.1, 1.3])
def test_a_verdict_beside_a_cap_without_a_second_method(rng, tiebreak, factor, recwarn):
    method = at_cap(if_undecided=tiebreak)
    x = TTOperator(physics.trotter_step(14)) @ TensorTrain(physics.quench(14, [3], 24)[0])
    truth = x.to_dense()
    rtol = factor * error(krptt.round(x, max_rank=24, method="svd"), truth)
    y, info = krptt.round(x, rtol=rtol, max_rank=24, method=method, rng=rng, full_output=True)
    assert info.method == "krp"
    assert info.converged == (not recwarn.list)
    if info.converged or tiebreak == "measure":
        assert info.converged == (error(y, truth) <= rtol)


@pytest.mark.parametrize("shape", [(5000, 3), (300, 200, 100), (2,) * 100])
@pytest.mark.parametrize("noise", [0, 1e-11])
def test_an_error_below_the_noise_of_gram_matrices_is_measured(rng, shape, noise):
    parts = [random_cores(rng, shape, rank) for rank in (2, 2 if shape[0] > 2 else 70)]
    cores = ref.add([parts[0], parts[0], ref.scaled(parts[1], noise)])
    y, info = krptt.round(TensorTrain(cores), rtol=1e-4, method="gram", full_output=True)
    true, floor = ref.relative_error(cores, y.cores), 1000 * eps("d")
    assert info.method == "gram"
    assert true / 2 - floor < info.error < 2 * true + floor


@pytest.mark.parametrize("dtype", ["float64", "complex64"])
def test_a_long_sum_pair_by_pair(rng, dtype):
    trains = [train(rng, (2,) * 16, int(rng.integers(1, 5)), dtype) for _ in range(600)]
    trains[7] = trains[7] * trains[8]
    weights = rng.standard_normal(600)
    x = krptt.linear_combination(trains, weights)
    truth = sum(w * t.to_dense().astype(complex) for w, t in zip(weights, trains, strict=True))
    assert krptt.norm(x) == pytest.approx(np.linalg.norm(truth), rel=100 * eps(dtype))
    assert krptt.vdot(x, 2 * x) == pytest.approx(2 * np.vdot(truth, truth), rel=100 * eps(dtype))


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float64", "complex128", "float32"])
def test_a_long_sum_that_cancels_takes_linear_memory(rng, dtype):
    trains = [train(rng, (2,) * 12, int(rng.integers(1, 3)), dtype) for _ in range(500)]
    weights = gaussian(rng, 500, dtype)
    # Thirty times the round-off of the terms.
    small = 30 * eps(dtype) * float(np.linalg.norm(weights * [krptt.norm(x) for x in trains]))
    # Exactly the same tensors, with each bond's indices in reverse.
    others = [TensorTrain([core[::-1, :, ::-1] for core in x.cores]) for x in trains]
    padding = krptt.TensorTrain.ones([40], dtype=dtype)
    x = krptt.linear_combination(
        [krptt.kron(padding, y, padding) for y in [*trains, *others, trains[0]]],
        [*weights, *-weights, small / krptt.norm(trains[0])],
    )
    norm, peak = traced(lambda: krptt.norm(x))
    assert norm == pytest.approx(40 * small, rel=0.03, abs=0)
    assert peak < np.promote_types(dtype, "d").itemsize * size_of(x).rank ** 2


def test_a_sketch_that_is_drawn_in_pieces_is_one_sketch(rng, monkeypatch):
    monkeypatch.setattr(families, "DRAWN", 2000)
    x = train(rng, (3,) * 50, 4)
    source = source_of(x, "x", False)
    sketch = source.random_sketch(rng, 4 * probe.STORED)
    whole, narrow = (
        source.partial_contractions(sketch),
        source.partial_contractions(sketch, keep=probe.STORED),
    )
    np.testing.assert_array_equal(whole[0], narrow[0])
    np.testing.assert_allclose(2 * whole[9][:, : probe.STORED], narrow[9])
    assert source.norm(whole[0]) * 2.0**source.exponent == pytest.approx(krptt.norm(x), rel=0.7)


@pytest.mark.slow
@pytest.mark.parametrize("goal", [{"max_rank": 8}, {"max_rank": 8, "method": "krp"}])
def test_memory_is_linear_in_the_length(rng, goal):
    """In single precision, since shorter trains would partly be rounded in that."""
    factors = ([train(rng, (2,) * d, 12, "float32") for _ in "uv"] for d in (200, 800))
    products = (first * second for first, second in factors)
    short, long = (traced(lambda x=x: krptt.round(x, rng=0, **goal))[1] for x in products)
    assert long < 5 * short + 2**24
