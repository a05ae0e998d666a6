"""Rounding at a rank cap by subspace iteration, against the NumPy reference."""

import numpy as np
import pytest
from support import DTYPES, at_cap, decaying_cores, dense, eps, error, random_cores

import krptt
from benchmarks import reference as ref
from benchmarks.inputs import physics
from benchmarks.inputs.capped_families import FAMILIES, make
from benchmarks.studies import beside_cap, capped
from krptt import KroneckerOperator, TensorTrain, TTOperator
from krptt._rounding.front.driver import finished
from krptt._rounding.randomized import capped as iteration
from krptt._rounding.randomized import guess
from krptt._rounding.randomized.remainder import CheckedBasis, draw_probes
from krptt._rounding.randomized.rough import RoughSweep
from krptt._rounding.sweep.loop import complete_sweep
from krptt._rounding.sweep.request import Request
from krptt._tensors.lowering.front import source_of

# The sweeps at the caps, with no attempt to convert a double-precision input to single.
IN_OWN_PRECISION = at_cap("float32")


@pytest.fixture(scope="module")
def step():
    operator, state = physics.trotter_step(16), physics.quench(16, [3], 32)[0]
    cores = ref.apply(operator, state)
    best = ref.relative_error(cores, ref.round_classical(cores, max_rank=32))
    return TTOperator(operator) @ TensorTrain(state), cores, best


@pytest.mark.parametrize("family", [name for name in FAMILIES if name != "long chain"])
@pytest.mark.slow
def test_study_slice(family):
    runs = [run for index in range(2) for run in capped.run_case(family, index, 1, 1, at_cap())]
    assert not capped.failures(runs)


@pytest.mark.slow
def test_the_study_catches_a_guess_that_is_never_doubted(monkeypatch):
    monkeypatch.setattr(iteration, "WORST_GUESS", np.inf)
    monkeypatch.setattr(guess, "LIKENESS", 0.0)
    cases = (capped.run_case("zero operand", index, 0, 1, at_cap()) for index in range(30))
    assert any(run.excess > 1.25 for runs in cases for run in runs)


@pytest.mark.slow
def test_the_study_catches_a_rough_result_that_always_stands(monkeypatch):
    monkeypatch.setattr(iteration, "NEGLIGIBLE", np.inf)
    cases = (capped.run_case("steep spectrum", index, 0, 1, at_cap()) for index in range(100))
    assert any(run.excess > 1.25 for runs in cases for run in runs)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("kind", ["stored", "sum", "product", "kronecker", "real part", "slice"])
def test_every_kind_of_term(rng, threads, dtype, kind):
    shape = (12, 10, 11, 12)
    x = TensorTrain(decaying_cores(rng, shape, 5, dtype, terms=4, ratio=0.3))
    y = TensorTrain(decaying_cores(rng, shape, 2, dtype, terms=3, ratio=0.1))
    terms = [[rng.standard_normal((n, n)).astype(dtype) for n in shape] for _ in range(4)]
    lazy = {
        "stored": lambda: (x * y).evaluate(),
        "sum": lambda: x + 0.1 * (x * y) - 1e-3 * y,
        "product": lambda: x * y,
        "kronecker": lambda: KroneckerOperator(terms) @ x,
        "real part": lambda: (x * y).real,
        "slice": lambda: (x * y)[1:, None, :, ::2],
    }[kind]()
    cores = lazy.evaluate().cores
    found, info = krptt.round(lazy, max_rank=20, method=at_cap(dtype), rng=rng, full_output=True)
    true, best = error(found, dense(cores)), error(ref.round_classical(cores, 0, 20), dense(cores))
    assert (info.method, max(found.ranks), found.dtype) == ("krp", 20, lazy.dtype)
    assert true <= 1.25 * best
    assert true / 2 < info.error < 2 * true
    assert np.linalg.norm(info.bond_errors) == pytest.approx(info.error)
    assert info.norm == pytest.approx(np.linalg.norm(dense(cores)), rel=true**2 + 1e-5)


@pytest.mark.parametrize("noise", [1e-4, 1e-6, 1e-7, 1e-8, 1e-11, 0])
def test_errors_on_both_sides_of_single_precision(rng, noise):
    parts = [random_cores(rng, (14,) * 4, rank) for rank in (30, 90)]
    cores = ref.add([parts[0], ref.scaled(parts[1], noise)])
    best = error(ref.round_classical(cores, max_rank=30), dense(cores))
    found = krptt.round(TensorTrain(cores), max_rank=30, method=at_cap(), rng=rng)
    assert error(found, dense(cores)) <= 1.25 * best + 1e-14
    if not noise:
        assert krptt.round(TensorTrain(cores), max_rank=40, method=at_cap(), rng=rng).ranks == (
            1,
            14,
            30,
            14,
            1,
        )


@pytest.fixture
def one_sweep(monkeypatch):
    """The `method` of a rough sweep in the input's own precision. A sweep back fails the test."""
    monkeypatch.setattr(iteration, "RitzBasis", lambda *_: pytest.fail("there was a sweep back"))
    return IN_OWN_PRECISION


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("is_guessed", [False, True])
@pytest.mark.parametrize("caps", [4, [4, 5, 3]])
def test_a_steep_spectrum_needs_no_sweep_back(rng, threads, one_sweep, dtype, is_guessed, caps):
    shape, ratio = (14, 12, 13, 14), eps(dtype) ** (1 / 8)
    terms = [ref.scaled(random_cores(rng, shape, 1, dtype), ratio**j) for j in range(18)]
    cores = ref.add(terms)
    x = sum(TensorTrain(ref.add(terms[j : j + 3])) for j in range(0, 18, 3))
    y, info = krptt.round(
        x if is_guessed else x.evaluate(),
        max_rank=caps,
        method=one_sweep,
        rng=rng,
        full_output=True,
    )
    classical = krptt.round(x, max_rank=caps, method="svd")
    true = error(y, dense(cores))
    assert (y.ranks, y.dtype) == (classical.ranks, dtype)
    assert true <= 1.02 * error(classical, dense(cores))
    assert true / 2 < info.error < 2 * true


def test_one_sweep_tells_that_the_cap_misses_a_tolerance(rng, one_sweep):
    cores = decaying_cores(rng, (14,) * 4, 1, terms=24, ratio=0.05)
    with pytest.warns(krptt.AccuracyWarning, match="max_rank is too small") as caught:
        y = krptt.round(TensorTrain(cores), rtol=1e-13, max_rank=5, method=one_sweep, rng=rng)
    true = error(y, dense(cores))
    assert true <= 1.02 * error(ref.round_classical(cores, max_rank=5), dense(cores))
    assert true / 2 < caught[0].message.error < 2 * true


@pytest.mark.parametrize("size", [1, 1e-6, 1e-10, 0])
def test_noise_from_cancellation_does_not_fill_the_cap(rng, size):
    large, small = (random_cores(rng, (14,) * 4, rank) for rank in (12, 3))
    x = TensorTrain(ref.add([large, ref.scaled(small, size)])) - TensorTrain(large)
    truth, terms = size * dense(small), np.linalg.norm(dense(large))
    for _ in range(100):
        y = krptt.round(x, max_rank=10, method=IN_OWN_PRECISION, rng=rng)
        assert max(y.ranks) == (3 if size else 1)
        assert np.linalg.norm(dense(y) - truth) < 1e-14 * terms


@pytest.mark.parametrize("cancelled", [0, 100])
def test_one_sweep_leaves_a_bond_of_rank_1_at_rank_1(rng, one_sweep, cancelled):
    halves = [decaying_cores(rng, (14,) * 4, 1, terms=24, ratio=0.05) for _ in "12"]
    other = ref.scaled(random_cores(rng, (14,) * 8, 3), cancelled)
    x = TensorTrain(ref.add([[*halves[0], *halves[1]], other])) - TensorTrain(other)
    y = krptt.round(x, max_rank=4, method=one_sweep, rng=rng)
    assert y.ranks == (1, 4, 4, 4, 1, 4, 4, 4, 1)


@pytest.mark.parametrize("rank", [2, 4, 6, 8, 12])
def test_a_branch_that_takes_up_the_spare_columns(rng, rank):
    """The guess misses the branch, so the guess's error says nothing about the result's."""
    shape, cap = (14,) * 5, 12
    operand = decaying_cores(rng, shape, 1, terms=cap, ratio=0.02)
    branch = ref.scaled(random_cores(rng, shape, rank), 1e-4)
    noise = [ref.scaled(random_cores(rng, shape, 10), 1e-12) for _ in range(4)]
    parts = [operand, branch, *noise]
    truth = dense(ref.add(parts))
    y = krptt.round(sum(map(TensorTrain, parts)), max_rank=cap, method=IN_OWN_PRECISION, rng=rng)
    assert error(y, truth) <= 1.25 * error(ref.round_classical(ref.add(parts), max_rank=cap), truth)


@pytest.mark.parametrize("cap", [8, 9, 16])
def test_a_guess_that_fills_a_narrow_bond_and_misses_a_direction(rng, cap):
    """The operator moves the first mode to a level that the operand lacks.

    The operand's columns fill the second bond, so no random column there can show the loss.
    """
    state = random_cores(rng, (4, 4, 12, 12), 8)
    state[0], state[1] = np.diag([1, 0.3, 0, 0])[None, :, :2], state[1][:2]
    sizes = 4, 12, 12
    identity = [np.eye(n).reshape(1, -1, 1) for n in sizes]
    small = [ref.scaled(random_cores(rng, np.square(sizes), 1), size) for size in (1e-4, 1e-8)]
    rest = zip(ref.add([identity, *small]), sizes, strict=True)
    swap = np.eye(4)[None, [0, 2, 1, 3], :, None]
    operator = [swap, *(core.reshape(len(core), n, n, -1) for core, n in rest)]
    cores = ref.apply(operator, state)
    x = TTOperator(operator) @ TensorTrain(state)
    y = krptt.round(x, max_rank=cap, method=IN_OWN_PRECISION, rng=rng)
    best = error(ref.round_classical(cores, max_rank=cap), dense(cores))
    assert error(y, dense(cores)) <= 1.25 * best + 1e-14


@pytest.mark.parametrize("index", [167, 203])
def test_a_loss_that_only_the_truncation_shows_to_matter(index):
    """The rough result of each looks good enough, but has about 1.5 times the classical error."""
    assert capped.run_case("steep spectrum", index, 0, 1, IN_OWN_PRECISION)[0].excess <= 1.25


@pytest.mark.parametrize("index", [694, 801, 1042])
def test_a_probe_that_overshoots_does_not_decide_the_report(index):
    """The first probe of each of these is more than twice the true error."""
    assert capped.run_case("steep spectrum", index, 0, 1, IN_OWN_PRECISION)[0].misjudged < 2


@pytest.mark.parametrize("scale", [1e-200, 1e-45, 1e45, 1e200])
def test_terms_that_single_precision_cannot_hold(rng, scale):
    """One of them is small in its first core and large in its last, or the other way round."""
    parts = [decaying_cores(rng, (14,) * 4, 6, terms=10, ratio=0.5) for _ in "12"]
    truth, skewed = (
        dense(ref.add(parts)),
        [parts[1][0] * scale, *parts[1][1:3], parts[1][3] / scale],
    )
    best = error(ref.round_classical(ref.add(parts), max_rank=30), truth)
    for x in TensorTrain(ref.add([parts[0], skewed])), TensorTrain(parts[0]) + TensorTrain(skewed):
        assert error(krptt.round(x, max_rank=30, method=at_cap(), rng=rng), truth) <= 1.25 * best


@pytest.mark.parametrize("factor", [1e-6, 0.1, 0.6, 0.9, 1.3, 2, 5, 20, 300])
def test_a_tolerance_beside_the_cap(rng, step, recwarn, factor):
    x, cores, best = step
    y, info = krptt.round(
        x, rtol=factor * best, max_rank=32, method=at_cap(), rng=3, full_output=True
    )
    true = ref.relative_error(cores, y.cores)
    assert info.converged == (factor > 1) == (not recwarn.list)
    assert true <= max(factor, 1.1) * best
    assert true / 2 < info.error < 2 * true
    assert ref.size(y.cores) <= 1.1 * ref.size(ref.round_classical(cores, factor * best, 32))
    quiet = krptt.round(x, rtol=factor * best, max_rank=32, method=at_cap(), rng=3)
    assert all(map(np.array_equal, y.cores, quiet.cores))
    for warning in recwarn.list:
        assert "max_rank is too small" in str(warning.message)
        assert true / 2 < warning.message.error < 2 * true


@pytest.mark.parametrize("factor", [1.3, 2, 5])
def test_a_tolerance_in_reach_needs_no_second_method(step, factor):
    x, _, best = step
    _, info = krptt.round(
        x, rtol=factor * best, max_rank=32, method=at_cap(), rng=0, full_output=True
    )
    assert (info.method, info.converged) == ("krp", True)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("shape", [(40, 40), (12, 10, 11, 12), (2,) * 14])
def test_the_sharp_check_brackets_the_true_error(rng, threads, dtype, shape):
    """With terms of other scales, and a dead bond index."""
    parts = [decaying_cores(rng, shape, 3, dtype, terms=7, ratio=0.5) for _ in "12"]
    parts[1][0][:, :, 0] = 0
    x = TensorTrain(parts[0]) + 2.0**20 * TensorTrain(ref.scaled(parts[1], 2.0**-21))
    truth = dense(x.evaluate().cores)
    rtol = 3 * error(ref.round_classical(x.evaluate().cores, max_rank=12), truth)
    request = Request(rtol, 0.0, [1, *[12] * (len(shape) - 1), 1], False, False)
    source = source_of(x, "x", balanced=True)
    mirrored = source.mirrored()
    rough = RoughSweep(mirrored, mirrored, request.mirrored(), None, rng)
    finder = CheckedBasis(source, rough, request.caps, draw_probes(source, rough, rng))
    result = complete_sweep(finder.source, finder)
    true = error(finished(x, result, request, krptt.KRP(), rng, "x").y, truth)
    assert true <= finder.bound() / result.norm
    assert np.linalg.norm(result.errors) / result.norm == pytest.approx(true, rel=0.1)


@pytest.mark.parametrize(("family", "index"), [("plateau", 1), ("plateau", 19), ("stored", 24)])
def test_a_tolerance_that_is_met_beside_a_cap_is_confirmed(family, index):
    """The probe's safety factor, on top of the cap's error, is no reason for a warning."""
    runs = beside_cap.run_case(family, index, 0)
    assert runs
    assert not any(map(beside_cap.is_wrong, runs))


def test_caps_per_bond(rng, step):
    x, cores, _ = step
    caps = rng.integers(16, 40, 15).tolist()
    y, best = (krptt.round(x, max_rank=caps, method=m, rng=rng) for m in (at_cap(), "svd"))
    assert y.ranks == best.ranks
    assert ref.relative_error(cores, y.cores) <= 1.25 * ref.relative_error(cores, best.cores)


@pytest.mark.slow
def test_200_steps_keep_the_charge_and_the_error_of_svds(rng):
    d, step = 14, physics.trotter_step(14, 0.03)
    start = TensorTrain.from_vectors([np.eye(2)[k % 2] for k in range(d)])
    charge = sum(np.ix_(*[np.array([0.5, -0.5])] * d))
    exact, states = start, {"auto": start, "svd": start}
    for _ in range(200):
        exact = TensorTrain(ref.round_classical(ref.apply(step, exact.cores), 1e-9))
        for method, x in states.items():
            chosen = at_cap() if method == "auto" else method
            states[method] = krptt.round(TTOperator(step) @ x, max_rank=24, method=chosen, rng=rng)
    errors = {method: error(x, dense(exact)) for method, x in states.items()}
    assert 1e-3 < errors["auto"] <= 1.2 * errors["svd"]
    assert np.linalg.norm(charge * dense(states["auto"])) ** 2 < 0.1 * errors["svd"] ** 2


@pytest.mark.parametrize(
    ("family", "index"),
    [
        ("plateau", 15),
        ("plateau", 26),
        ("entrywise product", 29),
        ("plateau", 38),
        ("rectangular", 41),
    ],
)
def test_a_cautious_check_does_not_inflate_the_ranks(family, index):
    """Cutting less than the classical rule would leave these 1.2 to 1.7 times as large."""
    assert max(run.size for run in beside_cap.run_case(family, index, 0, at_cap())) <= 1.1


@pytest.mark.filterwarnings("ignore::krptt.AccuracyWarning")
def test_a_cap_that_binds_only_in_a_second_sweep_excuses_no_larger_result():
    """That happens here in about one run of twenty."""
    x, cores, cap = make("rectangular", 10, 0)
    largest = 1.1 * ref.size(ref.round_classical(cores, 0.107, cap))
    for seed in range(40):
        y, info = krptt.round(
            x, rtol=0.107, max_rank=cap, method=at_cap(), rng=seed, full_output=True
        )
        assert ref.size(y.cores) <= largest
        assert not info.converged or error(y, dense(cores)) <= 0.107
