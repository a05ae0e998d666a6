"""SeeMPS, with `round` wherever it calls `simplify`."""

import contextlib
import sys
from unittest import mock

import numpy as np
from seemps.analysis.expansion import ChebyshevExpansion
from seemps.analysis.factories import mps_interval
from seemps.analysis.mesh import RegularInterval
from seemps.evolution import runge_kutta
from seemps.hamiltonians import HeisenbergHamiltonian
from seemps.state import DEFAULT_STRATEGY, MPS, CanonicalMPS, MPSSum, simplify
from seemps.state.compose import mps_tensor_sum

import krptt


def _with_and_without(job, method):
    def rounded(state, strategy=DEFAULT_STRATEGY, direction=1, guess=None):
        is_sum = isinstance(state, MPSSum)
        weights, states = (state.weights, state.states) if is_sum else ([1.0], [state])
        x = krptt.linear_combination([krptt.TensorTrain(list(s)) for s in states], weights)
        rtol, cap = (
            np.sqrt((x.ndim - 1) * strategy.get_tolerance()),
            strategy.get_max_bond_dimension(),
        )
        y = krptt.round(x, rtol=rtol, max_rank=cap, center=-1, method=method, rng=0)
        cores = [core.copy() for core in y.cores]
        return CanonicalMPS(cores, center=-1, is_canonical=True, strategy=strategy)

    def ours():
        with contextlib.ExitStack() as stack:
            for module in [m for name, m in sys.modules.items() if name.startswith("seemps")]:
                for name in [name for name, value in vars(module).items() if value is simplify]:
                    stack.enter_context(mock.patch.object(module, name, rounded))
            return job()

    return job, ours


def chebyshev(method, tolerance, bits=12, dimensions=3):
    """A series of degree 70 in the sum of three coordinates."""

    def job():
        line = mps_interval(RegularInterval(-1, 1, 2**bits))
        x = mps_tensor_sum([line] * dimensions, mps_order="B")
        series = ChebyshevExpansion.project(
            lambda s: np.exp(-s * s) * np.cos(6 * s), -dimensions, dimensions, 70
        )
        y = series.to_mps(
            x, strategy=DEFAULT_STRATEGY.replace(tolerance=tolerance, normalize=False)
        )
        points = np.random.default_rng(0).integers(2, size=(200, bits * dimensions))
        return krptt.TensorTrain(list(y)).entries(points)

    return _with_and_without(job, method)


def spin_chain(method, cap, d=20):
    """Runge-Kutta steps of a Heisenberg chain, from the Néel state."""

    def job():
        start = MPS([np.eye(2, dtype=complex)[k % 2].reshape(1, 2, 1) for k in range(d)])
        strategy = DEFAULT_STRATEGY.replace(
            tolerance=1e-12, max_bond_dimension=cap, normalize=False
        )
        y = runge_kutta(HeisenbergHamiltonian(d).to_mpo(), 1.5, start, steps=15, strategy=strategy)
        return y.expectation1(np.diag([1.0, -1]), d // 2)

    return _with_and_without(job, method)
