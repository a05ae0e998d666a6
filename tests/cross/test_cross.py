import contextlib

import numpy as np
import pytest
from support import dense, error, train

import krptt
from benchmarks import reference as ref
from benchmarks.studies import cross as study
from krptt import gallery
from krptt._cross.cache import EntryCache
from krptt._cross.search import change
from krptt._sampling.interpolation import Fit
from krptt.gallery import _matern


def on_grid(f, shape):
    return f(np.indices(shape).reshape(len(shape), -1).T).reshape(shape)


FUNCTIONS = {
    "hilbert": lambda i: 1 / (1 + i.sum(axis=1)),
    "wave": lambda i: np.exp(0.3j * np.sqrt(1 + (i**2).sum(axis=1))),
    "peak": lambda i: np.exp(-np.sqrt(0.5 + ((i - 2.3) ** 2).sum(axis=1))),
    "integers": lambda i: i.max(axis=1),
    "tiny": lambda i: 1e-200 / (2 + i[:, 0] * i[:, -1]),
}


@pytest.mark.parametrize("rtol", [1e-3, 1e-9])
@pytest.mark.parametrize("shape", [(9,), (30, 20), (9, 1, 12, 10, 11, 6)])
@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.slow
def test_meets_the_tolerance_on_the_whole_grid(rng, name, shape, rtol):
    x, truth = (
        krptt.cross(FUNCTIONS[name], shape, rtol=rtol, rng=rng),
        on_grid(FUNCTIONS[name], shape),
    )
    top = np.abs(truth).max()
    assert error((x / top).evaluate(), truth / top) <= rtol


@pytest.mark.parametrize("dtype", ["float32", "float64", "complex128"])
@pytest.mark.slow
def test_finds_the_ranks_of_a_train(rng, dtype):
    exact = train(rng, (8,) * 7, [3, 9, 25, 14, 6, 2], dtype)
    x = krptt.cross(exact.entries, exact.shape, rtol=1e-4, rng=rng)
    assert (x.ranks, x.dtype) == (exact.ranks, dtype)
    assert ref.relative_error(exact.cores, x.cores) < 1e-4


@pytest.mark.slow
def test_many_modes_and_few_samples(rng):
    counts = []

    def f(indices):
        counts.append(len(indices))
        return np.cos(0.2 * indices.sum(axis=1))

    x = krptt.cross(f, [10] * 150, rtol=1e-9, rng=rng)
    assert max(x.ranks) == 2
    assert sum(counts) < 2e6
    fresh = rng.integers(10, size=(100, 150))
    np.testing.assert_allclose(x.entries(fresh), f(fresh), atol=1e-8)


def test_zero_function_and_same_seed(rng):
    assert not dense(krptt.cross(lambda i: np.zeros(len(i)), (4, 5, 6), rng=rng)).any()
    first, second = (krptt.cross(FUNCTIONS["hilbert"], (9,) * 5, rng=3) for _ in range(2))
    assert all(map(np.array_equal, first.cores, second.cores))


@pytest.mark.parametrize(
    "kind", [pytest.param(k, marks=pytest.mark.slow) if "density" in k else k for k in study.KINDS]
)
@pytest.mark.slow
def test_slice_of_the_study(kind):
    runs = [study.run_case(kind, index, seed=1) for index in range(2)]
    assert all(run.excess <= 10 and not run.warned for run in runs)


def test_only_zeros_warn_and_pivots_find_the_needle(rng):
    shape, needle = (7,) * 12, rng.integers(1, 6, 12)

    def f(indices):
        return 3.0 * (indices == needle).all(axis=1)

    with pytest.warns(krptt.AccuracyWarning, match="zero at every sample.*pivots"):
        krptt.cross(f, shape, rng=rng)
    x = krptt.cross(f, shape, pivots=[needle], rng=rng)
    assert (x[tuple(needle)], krptt.norm(x)) == pytest.approx((3, 3))
    for pivots, kind in (
        ([needle[1:]], ValueError),
        ([needle + 9], IndexError),
        ([needle / 2], TypeError),
    ):
        with pytest.raises(kind, match="pivots"):
            krptt.cross(f, shape, pivots=pivots)


def test_the_dtype_follows_every_result(rng):
    def f(indices):
        return np.emath.sqrt(indices.sum(axis=1) - 2.0)

    x = krptt.cross(f, (12,) * 4, rtol=1e-8, rng=rng)
    assert x.dtype == complex
    assert error(x, on_grid(f, x.shape)) <= 1e-8


def test_round_off_is_named_as_the_cause(rng):
    with pytest.warns(krptt.AccuracyWarning, match="round-off of float32") as caught:
        krptt.cross(lambda i: FUNCTIONS["hilbert"](i).astype("f"), (9,) * 4, rtol=1e-10, rng=rng)
    assert 1e-10 < caught[0].message.error < 1e-5


def test_says_when_it_did_not_converge(rng):
    with pytest.warns(krptt.AccuracyWarning, match="did not converge.*max_rank"):
        assert max(krptt.cross(FUNCTIONS["hilbert"], (9,) * 5, max_rank=2, rng=rng).ranks) == 2
    with pytest.warns(krptt.AccuracyWarning, match="did not converge.*noisy"):
        krptt.cross(lambda i: 1 + 1e-3 * rng.standard_normal(len(i)), (6,) * 8, rng=rng)


def test_noise_on_a_small_grid_is_fitted_as_it_was_first_seen(rng):
    seen = np.zeros((6,) * 4)

    def f(indices):
        seen[tuple(indices.T)] = values = 1 + 1e-3 * rng.standard_normal(len(indices))
        return values

    assert error(krptt.cross(f, seen.shape, rng=rng), seen) <= 1e-6


def recorded(f):
    """The function, and the list of its arguments."""
    calls = []
    return lambda indices: calls.append(indices.copy()) or f(indices), calls


@pytest.mark.parametrize("shape", [(50,), (7, 9), (2,) * 70, (9, 1, 12, 300, 11, 6)])
@pytest.mark.parametrize("name", ["hilbert", "wave", "integers"])
def test_no_entry_is_asked_for_twice(rng, name, shape):
    f, calls = recorded(FUNCTIONS[name])
    krptt.cross(f, shape, rtol=1e-3, rng=rng)
    asked = np.concatenate(calls)
    assert len(np.unique(asked, axis=0)) == len(asked)
    assert all(len(call) and call.dtype == np.intp for call in calls)


def test_all_sweeps_together_cost_a_few_times_the_parameters(rng):
    f, calls = recorded(FUNCTIONS["hilbert"])
    x = krptt.cross(f, [32] * 10, rtol=1e-8, rng=rng)
    asked = sum(map(len, calls))
    assert asked < 15 * sum(core.size for core in x.cores)
    assert asked / len(calls) > 1000


@pytest.mark.parametrize("limit", [1, 100, 1 << 20])
def test_the_cache_is_right_and_keeps_to_its_limit(rng, limit):
    table, cache, asked = rng.normal(size=(70,) * 3), EntryCache(3, limit), []

    def compute(indices):
        asked.append(len(indices))
        return table[tuple(indices.T)]

    batches = [rng.integers(70, size=(count, 3)) for count in (0, 5, 3000, 200_000, 200_000)]
    for number, indices in enumerate([*batches, batches[1]]):
        table = table.astype(complex) if number == 3 else table
        assert np.array_equal(cache.entries(indices, compute), table[tuple(indices.T)])
    distinct = len(np.unique(np.concatenate(batches), axis=0))
    assert len(cache.keys) <= limit
    assert (sum(asked) == distinct) == (distinct <= limit)


@pytest.mark.parametrize(("options", "converged"), [({}, True), ({"max_rank": 3}, False)])
def test_full_output(rng, options, converged):
    truth = on_grid(FUNCTIONS["wave"], (9,) * 5)
    with contextlib.nullcontext() if converged else pytest.warns(krptt.AccuracyWarning):
        x, info = krptt.cross(FUNCTIONS["wave"], truth.shape, rng=rng, full_output=True, **options)
    assert (type(info), info.converged, info.method) == (krptt.RoundInfo, converged, "sampled")
    assert 0.5 < info.error / error(x, truth) < 2
    assert info.norm == pytest.approx(np.linalg.norm(truth), rel=info.error)
    assert (len(info.bond_errors), np.linalg.norm(info.bond_errors)) == pytest.approx(
        (4, info.error)
    )


@pytest.mark.slow
def test_an_edge_in_two_dimensions_is_placed_to_the_entry(rng):
    centre, powers = rng.uniform(80, 170, 2), 2 ** np.arange(8)[::-1]

    def disc(bits):
        return np.hypot(bits[:, ::2] @ powers - centre[0], bits[:, 1::2] @ powers - centre[1]) < 57

    assert error(krptt.cross(disc, [2] * 16, rng=rng), on_grid(disc, (2,) * 16)) <= 1e-6


@pytest.mark.parametrize(
    ("f", "kind", "message"),
    [
        (3, TypeError, "f must be callable"),
        (lambda i: 1.0, ValueError, "f must return shape"),
        (lambda i: ["a"] * len(i), TypeError, "the result of f must be numeric"),
        (
            lambda i: np.where(i[:, 0] == 2, np.nan, 1),
            ValueError,
            r"NaN or infinity at index \(2, ",
        ),
    ],
)
def test_bad_functions(f, kind, message):
    with pytest.raises(kind, match=message):
        krptt.cross(f, (4, 4))


def test_matern_entries_match_the_closed_form_of_order_seven_fourths():
    """With one node per mode every argument is its interval's midpoint."""
    nu, length = 1.75, 0.075 * np.sqrt(3)
    z, t = np.sqrt(2 * nu * 12) / length, np.linspace(0, 3, 3001)
    integrand = np.exp(-z * np.cosh(t)) * np.cosh(nu * t)
    bessel = (integrand.sum() - integrand[0] / 2) * t[1]
    expected = 2 ** (1 - nu) / 0.9190625268488832 * z**nu * bessel
    assert gallery.matern_entries([[0] * 8], n=1)[0] == pytest.approx(expected, rel=1e-10, abs=0)


@pytest.mark.slow
def test_matern_is_interpolated_to_many_nodes(rng):
    x = gallery.matern(n=50, rtol=1e-3, rng=rng)
    indices = rng.integers(50, size=(100_000, 8))
    exact = gallery.matern_entries(indices, 50)
    assert np.linalg.norm(x.entries(indices) - exact) <= 2e-3 * np.linalg.norm(exact)


@pytest.mark.parametrize("mode", range(8))
def test_materns_nodes_are_enough_for_round_off(mode, rng):
    sizes = [60] * 8
    sizes[mode] = count = _matern.ENOUGH_NODES[mode]
    fibres = rng.integers(60, size=(2000, 1, 8)).repeat(60, axis=1)
    fibres[:, :, mode] = np.arange(60)
    coarse = _matern._tabulated(sizes)(fibres[:, :count].reshape(-1, 8)).reshape(-1, count, 1)
    exact = gallery.matern_entries(fibres.reshape(-1, 8), 60)
    misfit = _matern._refined(coarse, 60).ravel() - exact
    assert np.linalg.norm(misfit) <= 1e-13 * np.linalg.norm(exact)


@pytest.mark.slow
def test_matern_matches_the_kernel(rng):
    x = gallery.matern(n=5, rtol=1e-8, rng=rng)
    assert error(x, on_grid(lambda i: gallery.matern_entries(i, 5), x.shape)) <= 1e-8


def test_perturbed_low_rank(rng):
    x = gallery.perturbed_low_rank(4, 12, 3, noise=1e-4, noise_rank=5, rng=rng)
    assert x.ranks == (1, 8, 8, 8, 1)
    assert np.linalg.norm(dense(x)) == pytest.approx(1, abs=1e-4)
    assert error(ref.round_classical(x.cores, max_rank=3), dense(x)) == pytest.approx(
        1e-4, rel=0.05
    )


@pytest.mark.parametrize("way", [1, -1])
@pytest.mark.slow
def test_jumps_are_placed_to_the_entry(rng, way):
    powers, places = 2 ** np.arange(40)[::way], rng.integers(2**40, size=3)

    def f(indices):
        return ((indices @ powers)[:, None] < places) @ [1.0, -0.3, 0.02]

    near = (places[:, None] + np.arange(-2, 3)).reshape(-1, 1) // powers % 2
    x = krptt.cross(f, [2] * 40, rtol=1e-10, rng=rng)
    np.testing.assert_allclose(x.entries(near), f(near), atol=1e-4)


@pytest.mark.parametrize("size", [1.0, 1e-4, 1e-11])
def test_the_change_between_sweeps_is_exact(rng, size):
    x = train(rng, (4, 5, 3, 6), 3, complex)
    y = (x + size * train(rng, x.shape, 2)).evaluate()
    mirrored = krptt.TensorTrain([core.T for core in x.cores[::-1]])
    pair = [Fit(list(z.orthogonalize(3).cores), 0, z is not y, False) for z in (mirrored, y)]
    assert change(*pair) == pytest.approx(error(x, dense(y)), rel=1e-3)
