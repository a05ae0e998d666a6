"""The compiled kernels against NumPy, and the BLAS table."""

import contextlib
import ctypes

import numpy as np
import pytest
from support import DTYPES, METHODS, decaying_cores, dense, eps, error, gaussian

import krptt
from krptt._kernels import native
from krptt._kernels.blas.backend import BACKEND
from krptt._kernels.native import sum_squares
from krptt._kernels.threads.team import SOLO

pytestmark = pytest.mark.parametrize("dtype", DTYPES)

# Tuned libraries add long sums in blocks of a few hundred terms. Reference LAPACK adds the 2,500
# of these tests one by one, which has about three times the round-off.
LONG_SUMS = 3.5 if "unknown vendor" in BACKEND.description else 1


def layouts(a):
    yield from (a, np.asfortranarray(a), np.pad(a, 2)[2:-2, 2:-2], a[::-1].copy()[::-1])


def with_values(rng, rows, values, dtype):
    left, right = (
        np.linalg.qr(gaussian(rng, (m, len(values)), dtype))[0] for m in (rows, len(values))
    )
    return ((left * values) @ right).astype(dtype)


def departure(q):
    return np.abs(q.conj().T @ q - np.eye(q.shape[1])).max()


@pytest.mark.parametrize(
    ("m", "k", "n"),
    [
        (1, 1, 1),
        (5, 1, 3),
        (1, 4, 6),
        (3, 0, 2),
        (1201, 53, 37),
        (67, 401, 410),
        (9, 700, 40),
        (7, 57, 701),
    ],
)
def test_products(rng, threads, kernel, dtype, m, k, n):
    a, b, c = (gaussian(rng, shape, dtype) for shape in [(m, k), (k, n), (m, n)])
    close = {"atol": 30 * LONG_SUMS * max(m, k, n) * eps(dtype), "rtol": 0}
    for first in layouts(a):
        for second in layouts(b):
            np.testing.assert_allclose(native.matmul(first, second), a @ b, **close)
        for third in layouts(c):
            np.testing.assert_allclose(native.inner(first, third), a.conj().T @ c, **close)
        np.testing.assert_allclose(np.triu(native.gram(first)), np.triu(a.conj().T @ a), **close)
    np.testing.assert_allclose(native.matmul(a, b, c.copy("F"), 2, -1), 2 * a @ b - c, **close)
    np.testing.assert_allclose(
        native.matmul(a.copy("F"), b, c.copy(), 2, 1), 2 * a @ b + c, **close
    )


@pytest.mark.parametrize("lower", [False, True])
@pytest.mark.parametrize(
    ("m", "n"),
    [(1, 1), (5, 1), (1, 4), (3, 0), (1201, 53), (50, 64), (67, 401), (9, 512), (9, 700)],
)
def test_triangular_products(rng, threads, kernel, dtype, lower, m, n):
    a = gaussian(rng, (m, n), dtype)
    triangle = (np.tril if lower else np.triu)(gaussian(rng, (n, n), dtype))
    expected, close = a @ triangle, {"atol": 30 * max(n, 1) * eps(dtype), "rtol": 0}
    for given, factor in zip(layouts(a), layouts(triangle), strict=True):
        found = native.times_triangle(given, factor, lower, np.empty_like(a))
        np.testing.assert_allclose(found, expected, **close)
    for own in a.copy(), a.copy("F"), np.pad(a, 2)[2:-2, 2:-2]:
        native.times_triangle(own, triangle, lower, own)
        np.testing.assert_allclose(own, expected, **close)


def test_products_of_real_values_stay_real(rng, kernel, dtype):
    a, b = (rng.standard_normal(shape).astype(dtype) for shape in [(50, 170), (170, 130)])
    assert not native.matmul(a, b).imag.any()


@pytest.mark.parametrize("shape", [(1, 1, 1), (4, 3, 5), (2, 401, 17), (70, 31, 66), (331, 9, 67)])
@pytest.mark.parametrize("groups", [[1], [5, 3], [140]])
def test_mttkrp(rng, threads, kernel, dtype, shape, groups):
    core, right = gaussian(rng, shape, dtype), gaussian(rng, (shape[2], sum(groups)), dtype)
    weights = gaussian(rng, (shape[1], sum(groups)), np.finfo(dtype).dtype)
    shifts = rng.integers(groups, size=(shape[1], len(groups)), dtype=np.intp)
    bounds = np.cumsum([0, *groups], dtype=np.intp)
    expected = 0
    for i in range(shape[1]):
        parts = zip(np.split(right, bounds[1:-1], axis=1), shifts[i], strict=True)
        expected += core[:, i] @ np.hstack([np.roll(p, -s, axis=1) for p, s in parts]) * weights[i]
    opened = (core @ right).transpose(2, 1, 0)
    for found in (
        native.mttkrp(core, right, weights, shifts, bounds),
        native.mttkrp(np.asfortranarray(core), np.asfortranarray(right), weights, shifts, bounds),
        native.sum_weighted_slices(opened, weights, shifts, bounds),
    ):
        np.testing.assert_allclose(found, expected, atol=30 * eps(dtype) * np.abs(expected).max())
    with pytest.raises(ValueError, match="does not fit"):
        native.mttkrp(core, right, weights, shifts + max(groups), bounds)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize(
    ("rows", "shape"), [(1, (1, 1, 1)), (40, (33, 29, 130)), (7, (113, 9, 17)), (117, (117, 3, 70))]
)
def test_slice_pass(rng, threads, kernel, dtype, order, rows, shape):
    core = np.asarray(gaussian(rng, shape, dtype), order=order)
    carry = np.triu(gaussian(rng, (rows, shape[0]), dtype))
    t = 0.5 * np.tensordot(carry, core, 1)
    flat, unfolding, alone = t.reshape(-1, shape[2]), np.empty_like(t), np.empty_like(t)
    native.slice_pass(carry, core, 0.5, alone)
    beside = native.slice_pass(carry, core, 0.5, unfolding, True)
    square = native.slice_pass(carry, core, 0.5, with_gram=True, upper_carry=True)
    for found, expected in [
        (alone, t),
        (unfolding, t),
        (np.triu(beside), np.triu(flat.conj().T @ flat)),
        (np.triu(square), np.triu(flat.conj().T @ flat)),
    ]:
        np.testing.assert_allclose(found, expected, atol=50 * eps(dtype) * np.abs(expected).max())


@pytest.mark.parametrize(("count", "size"), [(0, 3), (1, 1), (5, 300), (200, 3)])
def test_through_slices(rng, dtype, count, size):
    rows, core = gaussian(rng, (count, 7), dtype), gaussian(rng, (7, size, 4), dtype)
    picks = rng.integers(size, size=count)
    expected = np.einsum("ma,amb->mb", rows, core[:, picks])
    for order in "CF":
        found = native.through_slices(rows.copy(order), core.copy(order), picks)
        np.testing.assert_allclose(found, expected, atol=100 * eps(dtype))
    with pytest.raises(IndexError, match="out of range"):
        native.through_slices(np.ones((1, 7), dtype), core, np.array([size]))


def test_mix(rng, threads, dtype):
    matrix = gaussian(rng, (6, 8), dtype) * (rng.random((6, 8)) < 0.3)
    matrix[2] = 0
    source, out = gaussian(rng, (11, 4, 2, 21), dtype), np.full((2, 11, 3, 21), np.nan, dtype)
    native.apply_sparse(matrix, source, out.swapaxes(0, 1))
    expected = (matrix @ source.reshape(11, 8, 21)).reshape(11, 2, 3, 21)
    np.testing.assert_allclose(out.swapaxes(0, 1), expected, atol=50 * eps(dtype))


@pytest.mark.parametrize("is_gram", [False, True])
@pytest.mark.parametrize("ratio", [0.999, 0.97, 0.9, 0.3])
def test_leading_rows_come_close_to_the_svd(rng, threads, dtype, is_gram, ratio):
    values = ratio ** np.arange(200)
    a, tails = with_values(rng, 260, values, dtype), np.cumsum(values[::-1] ** 2)[::-1]
    for threshold in tails[0] * np.array([0.1, 3e-4] + [1e-9] * (eps(dtype) < 1e-10)):
        basis, found, _ = native.leading_rows(
            a.conj().T @ a if is_gram else a, is_gram, threshold, 999
        )
        noise = 8 * eps(dtype) * tails[0]
        assert np.linalg.norm(a - a @ basis.conj() @ basis.T) ** 2 <= found[-1] + noise
        assert found[-1] <= threshold
        assert basis.shape[1] <= 1.015 * np.sum(tails > threshold) + 1
        assert departure(basis) < 1e-4 * np.sqrt(threshold / tails[0]) + 100 * eps(dtype)


@pytest.mark.parametrize("cap", [999, 151])
def test_a_cut_leaves_room_for_the_noise_of_its_gram_matrix(rng, threads, dtype, cap):
    """The thresholds pass the tail of one rank in steps that are smaller than that noise."""
    values = (2000 * eps(dtype)) ** (np.arange(220) / 300)
    a, tails = with_values(rng, 260, values, dtype), np.cumsum(values[::-1] ** 2)[::-1]
    norm = np.sqrt(tails[0])
    for threshold in tails[150] * np.linspace(1.001, 1.2, 20):
        basis, found, _ = native.leading_columns(a, norm, np.sqrt(threshold), cap, SOLO)
        rest = a - basis.astype(complex) @ (basis.conj().T.astype(complex) @ a)
        assert np.linalg.norm(rest) <= 1.001 * found[-1]
        assert found[-1] ** 2 <= threshold or basis.shape[1] == cap
        assert len(found) - 1 == basis.shape[1] <= min(cap, 1.03 * np.sum(tails > threshold))
        assert departure(basis) < 1e-4 * np.sqrt(threshold) / norm + 100 * eps(dtype)


@pytest.mark.parametrize("decades", [0, 2, 4, 5, 6, 7, 9, 30])
@pytest.mark.parametrize("rows", [40, 2500])
def test_tall_qr_at_any_condition(rng, threads, dtype, rows, decades):
    a = with_values(rng, rows, np.logspace(0, -decades, 40), dtype)
    for given in layouts(a):
        q, r = native.tall_qr(given, SOLO)
        assert departure(q) < 30 * LONG_SUMS * eps(dtype)
        assert np.linalg.norm(q @ r - a) < 40 * eps(dtype) * np.linalg.norm(a)
        assert not np.tril(r, -1).any()
        r = native.householder_r(given)
        np.testing.assert_allclose(r.conj().T @ r, a.conj().T @ a, atol=30 * eps(dtype))


@pytest.mark.parametrize("scale", [1e-36, 1e-20, 1e20, 1e36])
def test_tall_qr_at_any_scale(rng, dtype, scale):
    a = with_values(rng, 80, np.logspace(0, -5, 40), dtype)
    q, r = native.tall_qr(a * a.real.dtype.type(scale), SOLO)
    assert departure(q) < 30 * eps(dtype)
    assert np.linalg.norm(q @ (r.astype(complex) / scale) - a) < 40 * eps(dtype) * np.linalg.norm(a)


@pytest.mark.parametrize("shape", [(1, 1), (5, 9), (300, 40)])
def test_pivot_order(rng, dtype, shape):
    """In that order, elimination needs no pivots: its multipliers are small."""
    a = gaussian(rng, shape, dtype)
    for given in layouts(a):
        order = native.pivot_order(given)
        assert sorted(order) == list(range(len(a)))
        rest = a[order].astype(complex)
        while rest.size:
            multipliers = rest[1:, :1] / rest[0, 0]
            assert np.abs(multipliers).max(initial=0) < 1.42  # LAPACK compares |re| + |im|
            rest = rest[1:, 1:] - multipliers * rest[0, 1:]


@pytest.mark.parametrize("coherent", [False, True])
@pytest.mark.parametrize("decades", [0, 5, 12, 30])
def test_sketch_basis(rng, dtype, decades, coherent):
    a = with_values(rng, 2000, np.logspace(0, -decades, 40), dtype)
    if coherent:  # a few rows hold everything, so a sample of the rows misleads
        a[20:] *= rng.choice([0, 1e-9, 1e-30])
    right = gaussian(rng, (40, 24), dtype)
    q, sketch = native.sketch_basis(a, right, len(a), SOLO), a @ right
    assert departure(q) < 30 * LONG_SUMS * eps(dtype)
    missed = sketch - q @ np.triu(q.conj().T @ sketch)
    assert np.linalg.norm(missed) < 60 * eps(dtype) * np.linalg.norm(sketch)


@pytest.mark.parametrize("kind", ["independent", "dependent", "zero", "exactly dependent"])
def test_extend_basis(rng, dtype, kind):
    basis = np.linalg.qr(gaussian(rng, (60, 9), dtype))[0]
    if kind in ("zero", "exactly dependent"):
        basis = np.eye(60, 9, dtype=dtype)
    sketch = basis @ gaussian(rng, (9, 6), dtype) * (kind != "zero")
    if kind == "independent":
        sketch += 1e-3 * gaussian(rng, (60, 6), dtype)
    whole = np.hstack([basis, native.extend_basis(basis, sketch.copy(), SOLO)])
    assert whole.shape == (60, 15)
    assert departure(whole) < 30 * eps(dtype)
    assert np.linalg.norm(sketch - whole @ (whole.conj().T @ sketch)) < 300 * eps(dtype)


@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.parametrize("ratio", [0.97, 0.6, 0.1])
@pytest.mark.parametrize(("threshold", "cap"), [(0.05, 99), (2e-4, 99), (3e-11, 99), (0, 7)])
def test_truncation_has_the_rank_and_error_of_the_svd(rng, dtype, transpose, ratio, threshold, cap):
    values = ratio ** np.arange(30)
    a = with_values(rng, 200, values, dtype)
    a, tails = a.T if transpose else a, np.append(np.sqrt(np.cumsum(values[::-1] ** 2))[::-1], 0)
    noise = 30 * eps(dtype) * tails[0]
    threshold = max(threshold, 30 * noise)
    rank = min(cap, np.sum(tails > threshold))
    left, right, reported, _ = native.truncate(a, tails[0], threshold, cap, SOLO)
    basis, projected = native.dominant_basis(a, tails[0], threshold, cap, SOLO)
    assert left.shape[1] == basis.shape[1] == rank
    assert departure(basis) < 50 * eps(dtype)
    true = [np.linalg.norm(a - b) for b in (left @ right, basis @ (basis.conj().T @ a))]
    np.testing.assert_allclose([reported, projected, *true], tails[rank], rtol=1e-3, atol=noise)


@contextlib.contextmanager
def failing(dtype, **arities):
    """Swap LAPACK routines for ones that report no convergence. Yields the list of their calls."""
    letter, calls = "sdcz"[DTYPES.index(dtype)], []

    def fail(*arguments):
        calls.append(len(arguments))
        ctypes.c_int.from_address(arguments[-1]).value = 1

    stubs = {
        letter + name: ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * arity)(fail)
        for name, arity in arities.items()
    }
    addresses = {name: ctypes.cast(stub, ctypes.c_void_p).value for name, stub in stubs.items()}
    native.bind_blas(BACKEND.addresses | addresses)
    try:
        yield calls
    finally:
        native.bind_blas(BACKEND.addresses)


@pytest.mark.parametrize("method", METHODS)
def test_gesvd_takes_over_when_gesdd_fails(rng, dtype, method):
    x = krptt.TensorTrain(decaying_cores(rng, (5, 6, 6, 5), 2, dtype, terms=9, ratio=0.5))
    extra, options = np.dtype(dtype).kind == "c", {"rtol": 1e-2, "method": method, "rng": 1}
    expected = krptt.round(x, **options)
    routines = {"gesdd": 14 + extra, "syevd": 11, "heevd": 13}
    with failing(dtype, **routines) as calls:
        y = krptt.round(x, **options)
    assert 14 + extra in calls
    assert y.ranks == expected.ranks
    assert error(y, dense(expected)) < 1e-4
    with failing(dtype, gesvd=14 + extra, **routines), pytest.raises(np.linalg.LinAlgError):
        krptt.round(x, **options)


def test_sizes_beyond_32_bits_are_refused(dtype):
    wide = np.broadcast_to(np.ones(1, dtype), (1, 2**31))
    with pytest.raises(ValueError, match="32-bit"):
        native.matmul(wide, wide.T)


def test_a_long_sum_of_squares_keeps_its_small_terms(dtype):
    vector = np.full(2**21, 2.0**-27, dtype)
    vector[:64] = 1
    exact = 64 + (len(vector) - 64) * 2.0**-54
    assert sum_squares(vector) == pytest.approx(exact, rel=1e-14, abs=0)


@pytest.mark.parametrize("depth", [40, 256, 300, 384, 500])
def test_the_bits_of_a_product_do_not_depend_on_addresses(rng, kernel, dtype, depth):
    a, b = gaussian(rng, (100, depth), dtype), gaussian(rng, (depth, 32), dtype)
    room, results = np.empty(b.size + 16, dtype), set()
    for start in range(16):
        moved = room[start : start + b.size].reshape(b.shape)
        moved[...] = b
        results.add(native.matmul(a, moved).tobytes())
    assert len(results) == 1
