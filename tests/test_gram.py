"""The Gram method, the compiled sweep for small sources, and the plans that choose them."""

import re

import numpy as np
import pytest
import scipy.sparse.linalg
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
from benchmarks import reference as ref
from benchmarks.inputs import physics
from krptt import KRP, SVD, Gram, KroneckerOperator, TensorTrain, TTOperator
from krptt._base.validate import rank_caps
from krptt._rounding.deterministic import compiled
from krptt._rounding.front import measure, plan
from krptt._rounding.front.plan import Attempt
from krptt._rounding.sweep.request import Request


@pytest.fixture(params=["compiled", "general"])
def path(request, monkeypatch):
    """The inputs here are small, so the general sweep runs only if the other is taken away."""
    if request.param == "general":
        monkeypatch.setattr(compiled, "COMPLEX_COST", 1e30)
        monkeypatch.setattr(compiled.is_small, "__defaults__", (0,))
        monkeypatch.setattr(plan, "SMALL_SVD_MODE", 0)


def expressions(rng, shape, dtype):
    """Every kind of term, and its dense value."""
    x, y = (TensorTrain(decaying_cores(rng, shape, 2, dtype, terms=2, ratio=0.05)) for _ in "xy")
    pairs = [(n, n) for n in shape]
    A, real = (TTOperator(random_cores(rng, pairs, 2, t)) for t in (dtype, np.finfo(dtype).dtype))
    factors = [gaussian(rng, pair, dtype) for pair in pairs]
    implicit = scipy.sparse.linalg.aslinearoperator(factors[0])
    K = KroneckerOperator([[implicit, *[None] * (len(shape) - 1)], [None, *factors[1:]]])

    def kronecker(u):
        rest = u
        for k in range(1, u.ndim):
            rest = np.moveaxis(np.tensordot(factors[k], rest, (1, k)), 0, k)
        return np.tensordot(factors[0], u, 1) + rest

    def times(operator, u):
        return (dense_matrix(operator) @ u.ravel()).reshape(shape)

    u, v = dense(x), dense(y)
    return {
        "train": (x, u),
        "sum": (x - 0.3 * y + x, 2 * u - 0.3 * v),
        "operator": (A @ x, times(A, u)),
        "real operator": (real @ x - y, times(real, u) - v),
        "hadamard": (x * y, u * v),
        "kronecker": (K @ x, kronecker(u)),
        "kronecker of a product": (K @ (x * y), kronecker(u * v)),
        "nested operators": (A @ (real @ x), times(A, times(real, u))),
        "product of products": ((A @ x) * (real @ y), times(A, u) * times(real, v)),
    }


@pytest.mark.parametrize("shape", [(2,) * 9, (9, 10, 8)])
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.usefixtures("path")
def test_every_kind_of_term(rng, dtype, shape):
    rtol = 1e-3 if eps(dtype) < 1e-10 else 0.3
    cases = expressions(rng, shape, dtype)
    for name, (x, truth) in cases.items():
        y, info = krptt.round(x, rtol=rtol, method="gram", full_output=True)
        assert (info.method, info.converged, y.dtype) == ("gram", True, dtype), name
        assert error(y, truth) <= rtol
        assert info.error == pytest.approx(error(y, truth), rel=0.5, abs=100 * eps(dtype))
        assert y.nbytes <= 1.1 * krptt.round(x, rtol=rtol, method="svd").nbytes
        scale = np.linalg.norm(truth)
        assert krptt.norm(x) == pytest.approx(scale, rel=100 * eps(dtype))
        for other, values in cases.values():
            close = 100 * eps(dtype) * scale * np.linalg.norm(values)
            assert krptt.vdot(x, other) == pytest.approx(np.vdot(truth, values), abs=close)


def test_a_sparse_operator_on_a_chain(rng, threads):
    operator, state = physics.long_range(12, 3), physics.quench(12, [3], 24)[0]
    x, truth = TTOperator(operator) @ TensorTrain(state), dense(ref.apply(operator, state))
    for method in "gram", "krp":
        y, info = krptt.round(x, rtol=1e-3, method=method, rng=rng, full_output=True)
        assert info.method == method
        assert error(y, truth) <= 1e-3
        assert ref.size(y.cores) <= 1.05 * ref.size(ref.round_classical(x.evaluate().cores, 1e-3))


@pytest.mark.parametrize("form", ["lazy", "formed", "hidden", "laplacian", "copies"])
@pytest.mark.usefixtures("path")
def test_cancellation_makes_it_fall_back_and_never_miss(rng, form):
    shape, methods = (2,) * 12, set()
    for size in np.geomspace(1, 1e9, 10):
        small, big = decaying_cores(rng, shape, 2), train(rng, shape, 2)
        x, truth = size * big + TensorTrain(small) - size * big, dense(small)
        if form == "formed":
            x = x.evaluate()
        if form == "hidden":
            first = random_cores(rng, (3, 3), 2)
            x, truth = TensorTrain([*first, *x.evaluate().cores]), dense(first + small)
        if form == "copies":
            x = sum([size * big] * 12) + TensorTrain(small) - sum([size * big] * 12)
        if form == "laplacian":  # it takes a constant to zero inside each core
            difference = [np.eye(2).reshape(1, 2, 2, 1)] * 12
            difference[6] = np.array([[1.0, -1], [-1, 1]]).reshape(1, 2, 2, 1)
            flat = [*big.cores[:6], size * big.cores[6][:, :1].repeat(2, 1), *big.cores[7:]]
            x = TTOperator(difference) @ TensorTrain(ref.add([flat, small]))
            truth = dense(ref.apply(difference, small))
        y, info = krptt.round(x, rtol=1e-3, method="gram", full_output=True)
        assert error(y, truth) <= 1e-3
        methods.add(info.method)
    assert methods == {"gram", "svd"} or form == "laplacian"


@pytest.mark.usefixtures("path")
def test_tolerances_on_both_sides_of_its_limit(rng):
    cores = decaying_cores(rng, (4,) * 6, 2, terms=14)
    x, truth, methods = TensorTrain(cores), dense(cores), []
    for rtol in np.geomspace(1e-9, 1e-4, 21):
        for request in {"rtol": rtol}, {"atol": rtol * np.linalg.norm(truth)}:
            y, info = krptt.round(x, method=Gram(), full_output=True, **request)
            assert error(y, truth) <= rtol
            assert ref.size(y.cores) <= 1.1 * ref.size(ref.round_classical(cores, rtol))
            methods.append(info.method)
    assert (methods[0], methods[-1]) == ("svd", "gram")


@pytest.mark.parametrize("phase", [1, 1j, 1 + 1e-9j])
@pytest.mark.slow
def test_its_limit_holds_for_large_complex_terms(rng, phase):
    """Their products are put together from three real ones, whose round-off differs."""
    shape, methods = (8,) * 6, set()
    big, small = train(rng, shape, 48, complex), decaying_cores(rng, shape, 6, complex, terms=8)
    truth = dense(small) / np.linalg.norm(dense(small))
    rest = TensorTrain(small) / krptt.norm(TensorTrain(small))
    for size in np.geomspace(1, 1e5, 6) * phase / krptt.norm(big):
        x = size * big + rest - size * TensorTrain([core.copy() for core in big.cores])
        y, info = krptt.round(x, rtol=1e-3, method="gram", full_output=True)
        assert error(y, truth) <= 1e-3
        methods.add(info.method)
    assert methods == {"gram", "svd"}


def test_ranks_alone(rng):
    cores = decaying_cores(rng, (8,) * 5, 10)
    y, info = krptt.round(TensorTrain(cores), max_rank=15, method="gram", full_output=True)
    assert info.method == "gram"
    best = error(ref.round_classical(cores, max_rank=15), dense(cores))
    assert error(y, dense(cores)) <= 1.02 * best


def test_it_uses_no_randomness(rng):
    x = TensorTrain(decaying_cores(rng, (8,) * 4, 12))
    first, second = (krptt.round(x + x, rtol=1e-2, method="gram", full_output=True) for _ in "12")
    assert first[1] == second[1]
    assert all(map(np.array_equal, first[0].cores, second[0].cores))


def test_norm_of_a_product_uses_gram_matrices_unless_it_cancels(rng):
    operator, state = physics.heisenberg(18), random_cores(rng, (2,) * 18, 70)
    x, truth = TTOperator(operator) @ TensorTrain(state), ref.norm(ref.apply(operator, state))
    assert measure._norm_by_gram(x._source("x", False)).value() == pytest.approx(truth, rel=1e-14)
    difference = x - (1 - 1e-9) * x
    assert measure._norm_by_gram(difference._source("x", False)) is None
    assert krptt.norm(difference) == pytest.approx(1e-9 * truth, rel=1e-5)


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


def plan_of(x, rtol=0.0, max_rank=None, options=None):
    request = Request(rtol, 0.0, rank_caps(max_rank, x.ndim), not rtol, False)
    return tuple(plan.make_plan(x._source("x", False), request, options, rtol))


def methods_of(attempts):
    return [type(attempt.method) for attempt in attempts]


def test_plans(rng):
    small, large = train(rng, (2,) * 30, 8), train(rng, (20,) * 5, 200)
    assert plan_of(small, 1e-4) == (Attempt(Gram(), True), Attempt(SVD(), True), Attempt(SVD()))
    assert plan_of(small, 1e-10) == plan_of(small, max_rank=3) == plan_of(small, 1e-4)[1:]
    assert plan_of(small, 1e-4, options=KRP()) == (Attempt(KRP()),)
    assert methods_of(plan_of(large, 1e-4)) == [KRP, Gram, KRP, SVD]
    assert methods_of(plan_of(large, 1e-10)) == [KRP, SVD]
    assert methods_of(plan_of(large, 1e-4, options=Gram())) == [Gram, SVD]
    assert plan_of(large, max_rank=10) == (Attempt(KRP(), at_cap=True),)
    assert plan_of(large, max_rank=190) == (Attempt(SVD()),)
    # A sketch may go on for longer against the slower rival.
    assert plan_of(large, 1e-4)[0].widest < plan_of(large, 1e-10)[0].widest


def test_a_plan_depends_on_sizes_alone(rng):
    x = train(rng, (20,) * 5, 200)
    assert plan_of(x, 1e-4) == plan_of(TensorTrain([np.nan * core for core in x.cores]), 1e-4)


def test_auto_avoids_gram_matrices_that_outweigh_the_input(rng):
    x = train(rng, (2,) * 30, 50)
    assert Gram not in methods_of(plan_of(x * x, 1e-4))
    assert Gram in methods_of(plan_of(x + x + x + x, 1e-4))


def test_a_flat_spectrum_that_ends_soon_is_still_sketched(rng):
    x = krptt.gallery.perturbed_low_rank(5, 20, 30, noise=1e-9, noise_rank=270, rng=rng)
    assert krptt.round(x, rtol=1e-4, rng=rng, full_output=True)[1].method == "krp"


def test_the_log_tells_what_was_planned_and_why_a_method_declined(rng, caplog):
    x = TensorTrain(random_cores(rng, (12,) * 6, 200))
    with caplog.at_level("DEBUG", "krptt.round"):
        _, info = krptt.round(x, rtol=1e-4, rng=rng, full_output=True)
    planned, declined, ran = caplog.messages
    assert planned.startswith("plan for rank 200: krp up to rank")
    assert planned.endswith("svd (it never declines)")
    assert re.fullmatch(
        r"krp .* declined: bond \d+ from the right needs over \d+ columns", declined
    )
    assert (info.method, ran.split()[0], ran.endswith("gave the result")) == ("gram", "gram", True)


@pytest.mark.parametrize(("noise", "method"), [(1e-3, "gram"), (1e-5, "gram"), (1e-10, "krp")])
def test_a_cap_on_large_modes_takes_gram_matrices_if_they_resolve_the_error(rng, noise, method):
    x = krptt.gallery.perturbed_low_rank(5, 100, 50, noise=noise, rng=rng)
    y, info = krptt.round(x, max_rank=50, rng=rng, full_output=True)
    best = ref.relative_error(x.cores, ref.round_classical(x.cores, max_rank=50))
    assert info.method == method
    assert ref.relative_error(x.cores, y.cores) <= 1.1 * best
    assert best / 2 < info.error < 2 * best
