"""The longer examples against dense NumPy, at a small size."""

import importlib.util
import itertools
import runpy
from functools import reduce
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
import scipy.special

import krptt


def example(name):
    return SimpleNamespace(**runpy.run_path(Path(__file__).parents[1] / "examples" / f"{name}.py"))


@pytest.fixture
def draws(tmp_path, monkeypatch):
    """Checks that a function leaves one picture, if matplotlib is there."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")

    def check(draw, *arguments):
        if importlib.util.find_spec("matplotlib"):
            draw(*arguments)
            assert [path.suffix for path in tmp_path.iterdir()] == [".png"]

    return check


@pytest.mark.slow
def test_quench(draws):
    script, sites = example("quench"), 8
    spins = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]]) / 2

    def at(k, matrix):
        return reduce(np.kron, [matrix if j == k else np.eye(2) for j in range(sites)])

    H = sum(at(k, s) @ at(k + 1, s) for k in range(sites - 1) for s in spins)
    staggered = sum((-1) ** k * at(k, spins[2]) for k in range(sites)) / sites
    psi, step = np.eye(2**sites)[0b01010101], scipy.linalg.expm(-0.1j * H)
    rows = script.quench(sites, steps=10, rtol=1e-9)
    for _, magnetisation, entropy in rows:
        psi = step @ psi
        weights = scipy.linalg.svdvals(psi.reshape(16, 16)) ** 2
        assert magnetisation == pytest.approx(np.vdot(psi, staggered @ psi).real, abs=1e-7)
        assert entropy == pytest.approx(scipy.special.entr(weights).sum(), abs=1e-7)
    draws(script.draw, rows, 0.5)


@pytest.mark.slow
def test_allen_cahn(draws):
    script, size = example("allen_cahn"), 256
    second = (np.eye(size, k=1) - 2 * np.eye(size) + np.eye(size, k=-1)) * (size + 1) ** 2
    points, states = np.arange(1, size + 1) / (size + 1), script.evolve(8, steps=20, rtol=1e-9)
    u = 0.3 * np.sin(3 * np.pi * points) + 0.2 * np.sin(8 * np.pi * points)
    for state in states:
        np.testing.assert_allclose(state.to_dense().ravel(), u, atol=1e-6)
        u = np.linalg.solve(np.eye(size) - 1e-5 * second, u + 0.1 * (u - u**3))
    draws(script.draw, states)


def test_cookies(draws):
    pytest.importorskip("skfem")
    script, problem = example("cookies"), krptt.gallery.cookies(3, 4, cells=8)
    matrices = np.array([matrix.toarray() for matrix in problem.matrices])
    solutions = [
        np.linalg.solve(np.tensordot([1, *values], matrices, 1), problem.load)
        for values in itertools.product(problem.parameters, repeat=3)
    ]
    mean, variance = script.statistics(problem, rtol=1e-10)
    np.testing.assert_allclose(mean, np.mean(solutions, axis=0), rtol=1e-7)
    np.testing.assert_allclose(variance, np.var(solutions, axis=0), rtol=1e-5)
    draws(script.draw, mean, variance)


@pytest.mark.slow
def test_master_equation():
    """The means of a linear network obey a small linear system, whose first unknown is 1."""
    rates = np.diag([2.0, 0.8, 0.8, 0.8], -1) - np.diag([0.0, 1, 1, 1, 1])
    exact = [scipy.linalg.expm(t * rates)[1:, 0] for t in (0.5, 1.5)]
    found = example("master_equation").mean_counts(4, 16, [0.5, 1.5], rtol=1e-5)
    np.testing.assert_allclose(found, exact, atol=2e-3)


def test_dmrg():
    script, start = example("dmrg"), krptt.TensorTrain.from_vectors([[1, 0], [0, 1]] * 4)
    energy, state = script.dmrg(script.heisenberg(8), start, [1e-2, 1e-4, 1e-6, 1e-8, 1e-10])
    values, vectors = np.linalg.eigh(script.heisenberg(8).to_dense())
    assert energy == pytest.approx(values[0], abs=1e-11)
    assert abs(vectors[:, 0] @ state.to_dense().ravel()) == pytest.approx(1, abs=1e-10)


def test_driven_tdvp():
    script, up = example("driven_tdvp"), krptt.TensorTrain.from_vectors([[1, 0]] * 5)
    fixed, driven = (part.to_dense() for part in script.ising(5))
    exact = scipy.integrate.solve_ivp(
        lambda t, x: -1j * (fixed + np.cos(3 * t) * driven) @ x,
        (0, 0.6),
        up.to_dense().ravel() + 0j,
        rtol=1e-10,
        atol=1e-12,
    ).y[:, -1]
    states = (
        script.evolve(*script.ising(5), lambda t: np.cos(3 * t), up, 0.6 / n, n) for n in (6, 12)
    )
    rough, fine = (np.linalg.norm(state.to_dense().ravel() - exact) for state in states)
    assert fine < min(3e-3, rough / 3.5)


def test_fitting(rng):
    script = example("fitting")
    u, v, start = (krptt.TensorTrain.random([4] * 5, r, rng=rng) for r in (2, 2, 4))
    fit = script.nearest(u * v, start, sweeps=1)
    np.testing.assert_allclose(fit.to_dense(), u.to_dense() * v.to_dense(), atol=1e-12)
    A = krptt.TTOperator.diag(krptt.TensorTrain.from_vectors([[1.0, 1.03, 1.06, 1.1]] * 5))
    fit = script.least_squares(A, A @ v, krptt.round(A @ v), steps=20)
    np.testing.assert_allclose(fit.to_dense(), v.to_dense(), atol=1e-6)


def test_influence_functional():
    memory, steps = 0.05 / (1 + 0.5j * np.arange(4)) ** 2, 6
    paths = np.array(list(itertools.product([1, -1], repeat=2 * steps))).reshape(-1, steps, 2)
    eta = scipy.linalg.toeplitz(np.pad(memory, (0, 2)), np.zeros(steps))
    forward, backward = paths[..., 0], paths[..., 1]
    exact = np.exp(-((forward - backward) * (forward @ eta.T - backward @ eta.T.conj())).sum(1))
    found = example("influence_functional").influence_functional(memory, steps, 1e-5)
    assert np.linalg.norm(found.to_dense().ravel() - exact) <= 1e-5 * np.linalg.norm(exact)
