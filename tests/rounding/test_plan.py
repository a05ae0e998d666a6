"""The plan of "auto": which routes it takes, for dense cores and for blocks."""

import re
from types import SimpleNamespace

import numpy as np
import pytest
from support import decaying_cores, dense, error, gaussian, random_cores, train

import krptt
from benchmarks import reference as ref
from benchmarks.inputs import physics, workloads
from krptt import KRP, Gram, TensorTrain, TTOperator
from krptt._rounding.front.block_routes import BlockRoutes
from krptt._rounding.front.dense_routes import DenseRoutes
from krptt._rounding.front.forecast import Forecast
from krptt._rounding.front.plan import WIDTH_STEP, automatic_plan
from krptt._rounding.front.round import checked_request
from krptt._rounding.sweep.attempts import Attempt, Route
from krptt._tensors.lowering.blocks import block_source
from krptt._tensors.lowering.front import source_of


def plan_of(x, rtol=None, max_rank=None, options=None):
    """The attempts up to the first that never declines."""
    request, attempts = checked_request(x.ndim, rtol, 0.0, max_rank, False), []
    blocks = block_source(x, "x")
    kind, source = (BlockRoutes, blocks) if blocks else (DenseRoutes, source_of(x, "x", False))
    for attempt in kind(source, request, options, 0).plan():
        attempts.append(attempt)
        if attempt.route is Route.LOSSLESS or (attempt.route is Route.AT_CAP and request.fixed):
            break
    return attempts


def routes_of(*arguments, **options):
    return [attempt.route.name for attempt in plan_of(*arguments, **options)]


def test_small_inputs_take_the_compiled_sweep(rng):
    small = train(rng, (2,) * 30, 8)
    assert routes_of(small, 1e-4) == ["COMPILED_GRAM", "COMPILED_LOSSLESS", "LOSSLESS"]
    assert plan_of(small, 1e-10) == plan_of(small, max_rank=3) == plan_of(small, 1e-4)[1:]
    assert plan_of(small, 1e-4, options=KRP()) == [Attempt(Route.SKETCH)]


def test_a_stored_train_of_unknown_rank(rng):
    large = train(rng, (20,) * 5, 200)
    assert routes_of(large, 1e-4)[:2] == routes_of(large, 1e-7)[:2] == ["SKETCH", "GRAM"]
    assert routes_of(large, 1e-10) == ["SKETCH", "LOSSLESS"]
    assert routes_of(large, 1e-4, options=Gram()) == ["GRAM", "LOSSLESS"]
    assert routes_of(large, max_rank=10) == ["AT_CAP"]
    assert routes_of(large, max_rank=190) == routes_of(large)


def test_a_plan_depends_on_sizes_alone(rng):
    x = train(rng, (20,) * 5, 200)
    assert plan_of(x, 1e-4) == plan_of(TensorTrain([np.nan * core for core in x.cores]), 1e-4)


@pytest.mark.parametrize("spent", [0.05, 0.25, 0.4])
def test_a_sketch_goes_on_while_the_rest_of_it_is_cheaper_than_its_rival(spent):
    forecast = Forecast([1000] * 2, [1, 1000, 1], None, [1, 1000, 1], 1e-12)
    costs = SimpleNamespace(
        dtype=np.dtype(float),
        forecast=forecast,
        suits_single=False,
        samples_pay_up_to=lambda: 0,
        lossless=lambda width: 100,
        sketch=lambda width, single: width,
        false_start=lambda width, single: spent * width,
    )
    first = next(automatic_plan(costs, checked_request(2, 1e-12, 0.0, None, False)))
    break_even = 100 / (1 - spent)
    assert break_even / WIDTH_STEP < first.widest / forecast.columns_per_rank < break_even + 1


def chain_product(rng, charged, rank):
    if charged:
        return TTOperator(physics.heisenberg(20)) @ workloads.neel_quench(20, 4, rank)
    return TTOperator(physics.heisenberg(20)) @ train(rng, (2,) * 20, rank, complex)


@pytest.mark.parametrize("charged", [False, True])
@pytest.mark.parametrize("rtol", [None, 1e-3, 1e-7])
def test_a_cap_far_above_the_operand_changes_nothing(rng, charged, rtol):
    x = chain_product(rng, charged, 40)
    assert routes_of(x, rtol, max_rank=120)[0] == routes_of(x, rtol)[0] != "AT_CAP"


@pytest.mark.parametrize("charged", [False, True])
def test_an_operand_at_the_cap_starts_no_sketch_that_would_give_up(rng, charged):
    x = chain_product(rng, charged, 128)
    assert routes_of(x, max_rank=128) == ["AT_CAP"]
    assert routes_of(x, 1e-8, max_rank=128)[0] == "AT_CAP"
    # With no cap, at most a first look for far lower ranks comes before the Gram matrices.
    *before, _ = plan_of(x, 1e-6)[: routes_of(x, 1e-6).index("GRAM") + 1]
    assert all(attempt.widest < 128 / 2 for attempt in before)


def test_a_cap_that_binds_against_the_forecast_is_kept_well(rng):
    """Many terms of low rank: the sketch finds out that the ranks pass the cap."""
    terms = [random_cores(rng, (8,) * 5, 3) for _ in range(60)]
    cores = ref.add([ref.scaled(term, 0.95**j) for j, term in enumerate(terms)])
    x = krptt.linear_combination(map(TensorTrain, terms), 0.95 ** np.arange(60))
    best = error(ref.round_classical(cores, max_rank=20), dense(cores))
    assert error(krptt.round(x, max_rank=20, rng=rng), dense(cores)) <= 1.25 * best


def test_auto_avoids_gram_matrices_that_outweigh_the_input(rng):
    x = train(rng, (2,) * 30, 50)
    assert "GRAM" not in routes_of(x * x, 1e-4)
    assert "GRAM" in routes_of(x + x + x + x, 1e-4)


def test_a_flat_spectrum_that_ends_soon_is_still_sketched(rng):
    x = krptt.gallery.perturbed_low_rank(5, 20, 30, noise=1e-9, noise_rank=270, rng=rng)
    assert krptt.round(x, rtol=1e-4, rng=rng, full_output=True)[1].method == "krp"


def test_single_precision_is_refused_where_it_would_change_the_input(rng):
    shape = (4,) * 6
    x, small = train(rng, shape, 16), decaying_cores(rng, shape, 2)
    close = TensorTrain([*x.cores[:-1], x.cores[-1] + 1e-9 * gaussian(rng, x.cores[-1].shape)])
    hidden = TensorTrain([*random_cores(rng, (3,), 1), *(x - close).evaluate().cores])
    for first in (
        hidden,
        TensorTrain([*hidden.cores[:3], 1e-50 * hidden.cores[3], *hidden.cores[4:]]),
    ):
        second = TensorTrain([np.ones((1, 3, 1)), *small])
        assert plan_of(first * second, rtol=1e-2, options=KRP())[0].single
        y = krptt.round(first * second, rtol=1e-2, method="krp", rng=rng)
        assert error(y, dense(first) * dense(second)) <= 1e-2


def test_the_log_tells_what_was_tried_and_why_it_declined(rng, caplog):
    x = TensorTrain(random_cores(rng, (12,) * 6, 200))
    with caplog.at_level("DEBUG", "krptt.round"):
        _, info = krptt.round(x, rtol=1e-4, rng=rng, full_output=True)
    declined, ran = caplog.messages
    reason = r"bond \d+ from the right needs over \d+ columns"
    assert re.fullmatch(rf"a sketch .* up to \d+ columns declined: {reason}", declined)
    assert (info.method, ran) == ("gram", "Gram matrices gave the result")


@pytest.mark.parametrize("noise", [1e-3, 1e-5, 1e-10])
def test_a_cap_on_large_modes_takes_gram_matrices(rng, noise):
    x = krptt.gallery.perturbed_low_rank(5, 100, 50, noise=noise, rng=rng)
    y, info = krptt.round(x, max_rank=50, rng=rng, full_output=True)
    best = ref.relative_error(x.cores, ref.round_classical(x.cores, max_rank=50))
    assert info.method == "gram"
    assert ref.relative_error(x.cores, y.cores) <= 1.1 * best
    assert best / 2 < info.error < 2 * best


@pytest.mark.parametrize("method", ["krp", "rand-orth", "orth-rand"])
@pytest.mark.parametrize("goal", [{"rtol": 1e-3}, {"max_rank": 8}])
def test_every_sketch_on_blocks_reports_itself_as_checked_at_random(rng, method, goal):
    x = TTOperator(physics.heisenberg(12)) @ workloads.neel_quench(12, 2, 16)
    y, info = krptt.round(x, method=method, rng=rng, full_output=True, **goal)
    assert y.charges
    assert info.method == "krp"
