"""The Gram method, and the compiled sweep for small sources."""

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
from benchmarks.inputs import physics, workloads
from krptt import Gram, KroneckerOperator, TensorTrain, TTOperator
from krptt._rounding.front import measure
from krptt._rounding.sweep.attempts import Attempt, Planned, Route
from krptt._tensors.lowering.front import source_of


@pytest.fixture(params=["compiled", "general"])
def gram(request):
    """The inputs here are small, so the general sweep runs only if it is asked for."""
    general = Planned((Attempt(Route.GRAM), Attempt(Route.LOSSLESS)))
    return Gram() if request.param == "compiled" else general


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
def test_every_kind_of_term(rng, dtype, shape, gram):
    rtol = 1e-3 if eps(dtype) < 1e-10 else 0.3
    cases = expressions(rng, shape, dtype)
    for name, (x, truth) in cases.items():
        y, info = krptt.round(x, rtol=rtol, method=gram, full_output=True)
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
def test_cancellation_makes_it_fall_back_and_never_miss(rng, form, gram):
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
        y, info = krptt.round(x, rtol=1e-3, method=gram, full_output=True)
        assert error(y, truth) <= 1e-3
        methods.add(info.method)
    assert methods == {"gram", "svd"} or form == "laplacian"


def in_any_gauge(rng, cores):
    """Left-orthonormal, with each bond turned at random: every index then carries noise."""
    cores = list(TensorTrain(cores).orthogonalize(-1).cores)
    for k in range(1, len(cores)):
        turn = np.linalg.qr(gaussian(rng, (len(cores[k]),) * 2, cores[k].dtype))[0]
        cores[k - 1], cores[k] = cores[k - 1] @ turn, np.tensordot(turn.conj().T, cores[k], 1)
    return cores


@pytest.mark.parametrize("gauge", ["terms", "mixed"])
def test_tolerances_on_both_sides_of_its_limit(rng, gauge, gram):
    cores = decaying_cores(rng, (4,) * 6, 2, terms=14)
    cores = in_any_gauge(rng, cores) if gauge == "mixed" else cores
    x, truth, methods = TensorTrain(cores), dense(cores), []
    for rtol in np.geomspace(1e-9, 1e-4, 21):
        for request in {"rtol": rtol}, {"atol": rtol * np.linalg.norm(truth)}:
            y, info = krptt.round(x, method=gram, full_output=True, **request)
            assert error(y, truth) <= rtol
            assert ref.size(y.cores) <= 1.1 * ref.size(ref.round_classical(cores, rtol))
            methods.append(info.method)
    assert (methods[0], methods[-1]) == ("svd" if gauge == "mixed" else "gram", "gram")


def fine_inputs(name):
    """As the loops of solvers make them: the expression, and its cores formed by NumPy."""
    if name == "sum":
        states = physics.quench(14, [1.5, 2, 2.5], 16)
        terms = [ref.scaled(state, (-0.7) ** j) for j, state in enumerate(states)]
        return sum(map(TensorTrain, terms)), ref.add(terms)
    if name == "influence":
        operator, state = physics.influence(12, 6, 4, rtol=1e-7)
    else:
        state = physics.quench(14, [2], 16)[0]
        operator = physics.heisenberg(14) if name == "chain" else physics.trotter_step(14)
    return TTOperator(operator) @ TensorTrain(state), ref.apply(operator, state)


@pytest.mark.parametrize("name", ["chain", "step", "sum", "influence"])
def test_it_serves_fine_tolerances(threads, name, gram):
    x, cores = fine_inputs(name)
    for rtol in 1e-6, 1e-7, 1e-8, 1e-10, 1e-12:
        y, info = krptt.round(x, rtol=rtol, method=gram, full_output=True)
        true = ref.relative_error(cores, y.cores)
        assert info.method == "gram" or rtol < 1e-7
        assert true <= rtol
        assert true / 2 - 1e-13 <= info.error <= 2 * true + 1e-13
        assert ref.size(y.cores) <= 1.1 * ref.size(ref.round_classical(cores, rtol))


@pytest.mark.parametrize("rtol", [1e-7, 1e-9])
def test_it_serves_fine_tolerances_on_blocks(rtol):
    operator, state = physics.heisenberg(14), workloads.neel_quench(14, 2, 24)
    y, info = krptt.round(TTOperator(operator) @ state, rtol=rtol, method="gram", full_output=True)
    cores = ref.apply(operator, list(state.cores))
    assert y.charges
    assert info.method == "gram" or rtol < 1e-7
    assert ref.relative_error(cores, y.cores) <= rtol
    assert ref.size(y.cores) <= 1.1 * ref.size(ref.round_classical(cores, rtol))


@pytest.mark.parametrize("rtol", [1e-5, 1e-7])
def test_terms_that_cancel_inside_the_kept_directions(rng, rtol, gram):
    """Their noise is never discarded, but it makes the norm seem larger than it is."""
    cores = decaying_cores(rng, (4,) * 6, 2, terms=12)
    for size in 1e2, 1e4, 1e6:
        x = (size + 1) * TensorTrain(cores) - size * TensorTrain([core.copy() for core in cores])
        assert error(krptt.round(x, rtol=rtol, method=gram), dense(cores)) <= rtol


def test_noise_from_many_later_bonds_does_not_become_rank(rng, gram):
    """Each bond adds too little to see. A sum of smooth functions has many such bonds."""
    points = np.linspace(0, 1, 2**18)
    parts = [np.cos(40 * points**2) / (1 + c * points) for c in (1, 1.01, 1.02)]
    trains = [TensorTrain.from_dense(part.reshape([2] * 18), rtol=1e-11) for part in parts]
    trains = [TensorTrain(in_any_gauge(rng, train.cores)) for train in trains]
    x = trains[0] + trains[1] - trains[2]
    for rtol in np.geomspace(1e-10, 1e-6, 9):
        y, classical = (krptt.round(x, rtol=rtol, method=m) for m in (gram, "svd"))
        assert error(y, (parts[0] + parts[1] - parts[2]).reshape(y.shape)) <= rtol + 4e-11
        assert y.nbytes <= 1.1 * classical.nbytes


@pytest.mark.parametrize(("steps", "memory", "layers"), [(20, 12, 6), (24, 12, 3), (16, 16, 5)])
def test_influence_functionals_are_near_the_size_of_one_threshold(steps, memory, layers):
    operator, state = physics.influence(steps, memory, layers, rtol=1e-5)
    cores = ref.apply(operator, state)
    y = krptt.round(TTOperator(operator) @ TensorTrain(state), rtol=1e-5, rng=0)
    assert ref.relative_error(cores, y.cores) <= 1e-5
    assert ref.size(y.cores) <= 1.05 * ref.size(ref.round_one_threshold(cores, 1e-5))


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
    assert measure._norm_by_gram(source_of(x, "x", False)).value() == pytest.approx(
        truth, rel=1e-14
    )
    difference = x - (1 - 1e-9) * x
    assert measure._norm_by_gram(source_of(difference, "x", False)) is None
    assert krptt.norm(difference) == pytest.approx(1e-9 * truth, rel=1e-5)
