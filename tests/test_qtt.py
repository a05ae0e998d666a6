"""Quantized grids against NumPy on few points, and against closed forms on 2⁵⁰."""

import numpy as np
import pytest
from support import DTYPES, decaying_cores, dense, eps, error

import krptt
from krptt import TensorTrain, qtt


@pytest.mark.parametrize("bits", [1, 2, 5])
def test_grids_and_operators(bits):
    n, points = 2**bits, np.linspace(-1, 2.5, 2**bits, endpoint=False)
    np.testing.assert_allclose(dense(qtt.grid(bits, -1, 2.5)).ravel(), points, atol=1e-15)
    for rate in -3, 0, 2 + 5j:
        np.testing.assert_allclose(
            dense(qtt.exp(bits, rate, -1, 2.5)).ravel(), np.exp(rate * points)
        )
    for by in range(-n - 2, n + 3):
        np.testing.assert_array_equal(qtt.shift(bits, by).to_dense(), np.eye(n, k=-by))
        rolled = np.roll(np.eye(n), by, axis=0)
        np.testing.assert_array_equal(qtt.shift(bits, by, periodic=True).to_dense(), rolled)
    for boundary, mode in ("dirichlet", "constant"), ("neumann", "edge"), ("periodic", "wrap"):
        exact = np.diff(np.pad(np.eye(n), ((1, 1), (0, 0)), mode), 2, axis=0)
        np.testing.assert_array_equal(qtt.laplacian(bits, boundary=boundary).to_dense(), exact)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("bits", [1, 2, 11])
def test_fourier_transforms(rng, dtype, bits):
    x = TensorTrain(decaying_cores(rng, [2] * bits, 1, dtype))
    for ours, numpys in (qtt.fft, np.fft.fft), (qtt.ifft, np.fft.ifft):
        truth = numpys(dense(x).ravel()).reshape(x.shape)
        assert ours(x).dtype == np.promote_types(dtype, "F")
        assert error(ours(1e200 * x) / 1e200, truth) <= 300 * eps(dtype)
        assert error(ours(x, rtol=0.01), truth) <= 0.01
    if bits > 2:
        with pytest.warns(krptt.AccuracyWarning, match="max_rank"):
            assert qtt.fft(x, rtol=0.01, max_rank=[1, *[2] * 9]).ranks[:3] == (1, 1, 2)


def test_fifty_bits(rng):
    bits, indices = 50, rng.integers(2, size=(20, 50))
    places = indices @ 2 ** np.arange(bits)[::-1]
    np.testing.assert_allclose(qtt.grid(bits).entries(indices), places / 2**bits, rtol=1e-15)
    moved = (qtt.shift(bits, 3 * 2**45 + 1, periodic=True) @ qtt.grid(bits)).entries(indices)
    np.testing.assert_allclose(moved, (places - 3 * 2**45 - 1) % 2**bits / 2**bits, rtol=1e-14)
    assert krptt.log_norm(qtt.exp(bits, 5000)) == pytest.approx(5000 + np.log(2**bits / 1e4) / 2)
    # A geometric series, whose spectrum is a Lorentzian.
    spectrum, low = qtt.fft(qtt.exp(bits, -3.0), rtol=1e-12), np.arange(8)
    exact = np.expm1(-3) / np.expm1((-3 - 2j * np.pi * low) / 2**bits)
    np.testing.assert_allclose(dense(spectrum[(0,) * 47]).ravel(), exact, rtol=1e-9)


@pytest.mark.parametrize(
    ("call", "kind", "text"),
    [
        (lambda: qtt.grid(0), ValueError, "bits"),
        (lambda: qtt.grid(3, 1j), TypeError, "real"),
        (lambda: qtt.exp(3, np.nan), ValueError, "rate"),
        (lambda: qtt.shift(3, 0.5), TypeError, "by"),
        (lambda: qtt.laplacian(3, boundary="robin"), ValueError, "boundary"),
        (lambda: qtt.fft(TensorTrain.ones([4])), ValueError, "size 2"),
        (lambda: qtt.ifft(np.ones(4)), TypeError, "x must"),
    ],
)
def test_bad_arguments(call, kind, text):
    with pytest.raises(kind, match=text):
        call()


@pytest.mark.parametrize(
    "modes", [range(3), range(4, 8), [2, 4, 6], [6, 0, 5], [7], range(7, 3, -1), (-2, -1)]
)
@pytest.mark.parametrize("dtype", ["float32", "complex128"])
def test_transforms_along_some_modes(rng, modes, dtype):
    x = krptt.TensorTrain(decaying_cores(rng, [2, 2, 2, 5, 2, 2, 2, 2], 1, dtype))
    ends = range(-len(modes), 0)
    moved = np.moveaxis(dense(x), modes, ends)
    flat = moved.reshape(-1, 2 ** len(modes))
    for ours, theirs in ((qtt.fft, np.fft.fft), (qtt.ifft, np.fft.ifft)):
        truth = np.moveaxis(theirs(flat).reshape(moved.shape), ends, modes)
        y = ours(x, modes=modes)
        assert y.dtype == np.promote_types(dtype, "F")
        assert error(y, truth) < 500 * eps(dtype)
        assert error(ours(x - 0 * x, modes=modes, rtol=0.05), truth) <= 0.05
    with pytest.warns(krptt.AccuracyWarning, match="max_rank"):
        assert max(qtt.fft(x, modes=modes, rtol=1e-3, max_rank=1).ranks) == 1


def test_a_plane_wave_on_a_large_grid():
    wave = krptt.kron(qtt.exp(20, 2j * np.pi * 5), qtt.exp(20, 2j * np.pi * 3))
    for modes in (range(20), range(20, 40)):
        wave = qtt.fft(wave, modes=modes, rtol=1e-9)
    assert max(wave.ranks) == 1
    assert wave[(*[0] * 17, 1, 0, 1, *[0] * 18, 1, 1)] == pytest.approx(2.0**40)


@pytest.mark.parametrize(
    ("modes", "text"), [([], "empty"), ([0, 0], "twice"), ([3], "less than"), ([1], "size 2")]
)
def test_bad_modes_of_a_transform(modes, text):
    with pytest.raises(ValueError, match=text):
        qtt.fft(krptt.TensorTrain.ones((2, 3, 2)), modes=modes)
