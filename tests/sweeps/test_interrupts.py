"""An exception at any line of a method leaves a `CanonicalTrain` whole and usable."""

import contextlib
import itertools
import sys
from functools import partial

import numpy as np
import pytest
from support import dense

import krptt
from krptt import KroneckerOperator, TensorTrain
from krptt.sweeps import (
    BondExpansion,
    CanonicalTrain,
    ProjectedOperator,
    ProjectedResidual,
    ProjectedTrain,
)

UP = np.array([[0.0, 0], [1, 0]])
HOPS = [{k: a, k + 1: a.T} for k in range(4) for a in (UP, UP.T)]
H = KroneckerOperator(HOPS, shape=[2] * 5)
MOST_TRIES = 60  # lines to stop at, spread over a method


@contextlib.contextmanager
def interrupt_at(number):
    """Raises Ctrl-C before that line of krptt, and counts the lines."""
    lines, before = [0], sys.gettrace()

    def trace(frame, event, _):
        if not frame.f_globals.get("__name__", "").startswith("krptt"):
            return None
        lines[0] += event == "line"
        if event == "line" and lines[0] == number:
            raise KeyboardInterrupt
        return trace

    sys.settrace(trace)
    try:
        with contextlib.suppress(KeyboardInterrupt):
            yield lines
    finally:
        sys.settrace(before)


def on_a_bond(psi):
    psi.focus(2, 2)
    return ProjectedOperator(H, psi)


def residual(psi, stop):
    psi.focus(stop - 1, 2)
    return ProjectedResidual(ProjectedOperator(H, psi), ProjectedTrain(H @ psi.to_train(), psi))


# Each makes ready, and gives the call that is to be stopped.
CALLS = {
    "focus": lambda psi: lambda: psi.focus(4, 5),
    "focus with a cut": lambda psi: lambda: psi.focus(0, 1, max_rank=1),
    "normalize": lambda psi: psi.normalize,
    "multiply": lambda psi: lambda: psi.multiply(1j * np.kron(UP, np.eye(2)), 1),
    "multiply the first": lambda psi: lambda: psi.multiply(1e200 * UP, 1),
    "multiply across sectors": lambda psi: lambda: psi.multiply(UP + UP.T, 2),
    "apply": lambda psi: lambda: psi.apply(KroneckerOperator(HOPS[:2], shape=[2] * 2), 3, rng=0),
    "apply a wide one": lambda psi: (
        lambda: psi.apply(KroneckerOperator([[np.ones((3, 2)), UP]]), 0, rng=0)
    ),
    "insert": lambda psi: lambda: psi.insert(2, [1, 2, 3]),
    "contract": lambda psi: lambda: psi.contract(4, [1, 2]),
    "restore": lambda psi: partial(psi.restore, CanonicalTrain(TensorTrain.ones([3] * 2))),
    "local": lambda psi: lambda: setattr(psi, "local", 1j * psi.local),
    "expand": lambda psi: partial(BondExpansion(on_a_bond(psi), rng=0).expand, min_rank=4),
    "residual cut": lambda psi: partial(residual(psi, 2).cut, 2, max_rank=1),
    "residual expand": lambda psi: residual(psi, 3).expand,
}


def is_same(x, y):
    return x.shape == y.shape and krptt.log_norm(x - y) < krptt.log_norm(y) - 25


@pytest.mark.parametrize("has_charges", [False, True])
@pytest.mark.parametrize("name", CALLS)
def test_a_method_acts_fully_or_not_at_all(rng, name, has_charges):
    x = 3 * TensorTrain.random([2] * 5, 2, rng=rng)
    start = CanonicalTrain(x.with_charges([[0, 1]] * 5, total=2) if has_charges else x)
    start.focus(1, 3)
    start.exponent = 3
    call = CALLS[name](psi := start.copy())
    with interrupt_at(0) as lines:
        call()
    before, after = start.to_train(), psi.to_train()
    for number in {*np.linspace(1, lines[0], MOST_TRIES, dtype=int).tolist()}:
        call = CALLS[name](psi := start.copy())
        with interrupt_at(number):
            call()
        psi.focus(0, 1)
        y = psi.to_train()
        assert y.shape == psi.shape
        assert is_same(y, before) or is_same(y, after), number


@pytest.mark.parametrize("has_charges", [False, True])
@pytest.mark.parametrize(
    ("dtype", "factor"), [("f", 0.5), ("f", 1e30), ("f", 1e-60), ("d", 0.02), ("d", 1e300)]
)
def test_multiply_keeps_its_scale(dtype, factor, has_charges):
    x = TensorTrain.from_vectors([[1.0, 0]] * 4).astype(dtype)
    psi = CanonicalTrain(x.with_charges([[0, 1]] * 4) if has_charges else x)
    for k in itertools.islice(itertools.cycle(range(3)), 200):
        psi.focus(k, k + 2)
        psi.multiply(factor * np.eye(4), k)
    assert krptt.log_norm(psi.to_train()) == pytest.approx(200 * np.log(factor), rel=1e-6)
    psi.normalize()
    assert abs(dense(psi.to_train())).ravel()[0] == pytest.approx(1, rel=1e-5)
