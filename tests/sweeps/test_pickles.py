"""Pickles of `krptt.sweeps` open whole, and new ones name only public objects."""

import copy
import pickle
from pathlib import Path

import numpy as np
import pytest
from pickled import problems, states
from support import public_round_trip

import krptt
from krptt.sweeps import CanonicalTrain

RELEASED = Path(__file__).parents[1] / "data" / "released-0.4.0" / "sweeps.pickle"
ORIGINS = {
    "released": lambda: pickle.loads(RELEASED.read_bytes()),
    "released, and pickled again": lambda: public_round_trip(pickle.loads(RELEASED.read_bytes())),
    "new": lambda: public_round_trip(states()),
    "deep copy": lambda: copy.deepcopy(states()),
}


@pytest.mark.parametrize("origin", ORIGINS)
def test_a_sweep_goes_on_where_it_was(origin):
    if origin.startswith("released") and np.__version__.startswith("1."):
        pytest.skip("NumPy 1 cannot read a random generator that NumPy 2 has pickled")
    for name, (psi, H, b, expansion, residual, values, norm) in ORIGINS[origin]().items():
        A, x, rhs = problems()[name]
        assert psi is H.psi is expansion.H.psi
        assert psi.window == range(1, 2)
        assert bool(psi.to_train().charges) == bool(x.charges)
        np.testing.assert_allclose(psi.to_train().to_dense(), x.to_dense(), atol=1e-12)
        np.testing.assert_allclose(H.local().matvec(psi.local), values[0], atol=1e-12)
        if b:
            np.testing.assert_allclose(b.local(), values[1], atol=1e-12)
        if residual:
            assert residual.norm() == pytest.approx(norm) == krptt.norm(rhs - A @ x)
        psi.focus(1, 1)
        assert expansion.expand(min_rank=2) < 1


@pytest.mark.parametrize("has_charges", [False, True])
@pytest.mark.parametrize("window", [(0, 0), (2, 2), (1, 3), (4, 4)])
def test_any_window_with_several_columns(rng, has_charges, window):
    psi = CanonicalTrain(problems()["charged" if has_charges else "dense"][1])
    psi.focus(*window)
    psi.local, psi.exponent, psi.note = rng.standard_normal((len(psi.local), 2)), 7, "a user's own"
    back = public_round_trip(psi)
    assert (back.window, back.exponent, back.note) == (psi.window, 7, psi.note)
    np.testing.assert_allclose(back.to_train(1).to_dense(), psi.to_train(1).to_dense(), atol=1e-11)
