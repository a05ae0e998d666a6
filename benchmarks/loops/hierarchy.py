"""mpsqd: the hierarchical equations of motion of a spin, or of seven sites, in a bath."""

import mpsqd.models
import mpsqd.utils
import numpy as np
from mpsqd.rk4 import rk4
from mpsqd.tdvp import tdvp1site

import krptt


def _model(name, rank):
    rho = np.diag(np.eye(2 if name == "spin" else 7, dtype=complex)[0])
    if name == "spin":
        return mpsqd.models.Spin_boson(4, 10, 1.0, 1.0, 0.5, 0.0, 1.0, rho, nrtt=rank)
    return mpsqd.models.Holstein(10, 2, 0.5, 1.0, 1.0, 1.0, rho, nrtt=rank)


def _stepped(model, own_step, our_step, steps):
    def own():
        state = model.rin
        for _ in range(steps):
            state = own_step(state)
        return state.calc_rho()

    def ours():
        A, x = krptt.TTOperator(model.pall.nodes), krptt.TensorTrain(model.rin.nodes)
        for _ in range(steps):
            x = our_step(A, x)
        state = mpsqd.utils.MPS(model.rin.length, model.rin.nb)
        state.nodes = [core.copy() for core in x.cores]
        return state.calc_rho()

    return own, ours


def runge_kutta(method, name, cap, steps, dt=0.005):
    def cut(expression):
        return krptt.round(expression, max_rank=cap, method=method, rng=0)

    def step(A, x):
        slopes = [cut(A @ x)]
        for part in dt / 2, dt / 2, dt:
            slopes.append(cut(A @ cut(x + part * slopes[-1])))
        return cut(x + krptt.linear_combination(slopes, np.array([1, 2, 2, 1]) * dt / 6))

    model = _model(name, 1)
    return _stepped(model, lambda state: rk4(state, model.pall, dt, nrmax=cap), step, steps)


def tdvp(method, name, rank, steps, dt=0.02):
    """One call for each step, as in a program that reads an observable in between.

    It has no call of `round`, so `method` plays no part.
    """

    def step_by_tdvp(A, x):
        return krptt.expm_multiply(A, x, dt, dt=dt, max_rank=rank, rng=0)[0]

    model = _model(name, rank)
    return _stepped(
        model,
        lambda state: tdvp1site(state, model.pall, dt, "krylov", mmax=8),
        step_by_tdvp,
        steps,
    )
