"""`expm_multiply` beside what a user would write instead: Runge-Kutta steps with `round`.

The steps get the fewest that reach the error of `expm_multiply`, and the loosest such rounding.
"""

import argparse

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from threadpoolctl import threadpool_limits

import krptt
from krptt import TensorTrain, TTOperator

from ..inputs.models import lindblad
from ..tools.report import print_table
from ..tools.timing import race


def advection(d, t):
    """A bump on a periodic grid of 2**d points, by central differences."""
    n = 2**d
    shift = scipy.sparse.eye(n, k=1) + scipy.sparse.eye(n, k=1 - n)
    matrix = (n / 2 * (shift.T - shift)).tocsr()
    bump = np.exp(-200 * (np.arange(n) / n - 0.3) ** 2).reshape([2] * d)
    return (
        TTOperator.from_dense(matrix, [2] * d),
        matrix,
        TensorTrain.from_dense(bump, rtol=1e-12),
        t,
    )


def damped_spins(sites, t):
    A, matrix = lindblad(np.random.default_rng(0), 2 * sites)
    return krptt.round(A), matrix, TensorTrain.from_vectors([np.eye(4)[3]] * sites), t


FLOWS = {
    "advection, 2¹⁰ points": lambda: advection(10, 0.25),
    "advection, 2¹⁵ points": lambda: advection(15, 0.01),
    "Lindblad, 6 spins": lambda: damped_spins(6, 2.0),
    "Lindblad, 8 spins": lambda: damped_spins(8, 1.0),
}


def runge_kutta(A, x, t, steps, rtol):
    """The classical method, which for a linear equation is Horner's rule."""
    for _ in range(steps):
        y = x
        for order in 4, 3, 2, 1:
            y = krptt.round(x + t / steps / order * (A @ y), rtol=rtol / steps * order, rng=0)
        x = y
    return x


def compare(name, repeats, rtol=1e-5):
    A, matrix, x, t = FLOWS[name]()
    exact = scipy.sparse.linalg.expm_multiply(t * matrix, x.to_dense().ravel())

    def error(y):
        return np.linalg.norm(y.to_dense().ravel() - exact) / np.linalg.norm(exact)

    def ours():
        return krptt.expm_multiply(A, x, t, rtol=rtol, rng=0)

    goal = max(error(ours()[0]), rtol / 10)
    steps = int(t * scipy.sparse.linalg.norm(matrix, 1) / 2.8) + 1  # the limit of stability
    while error(runge_kutta(A, x, t, steps, goal)) > goal:
        steps = int(1.3 * steps) + 1
    cut = next(
        c * goal
        for c in (256, 64, 16, 4, 1)
        if error(runge_kutta(A, x, t, steps, c * goal)) <= goal
    )
    times = race({"ours": ours, "steps": lambda: runge_kutta(A, x, t, steps, cut)}, repeats)
    (first, (y, info)), (second, z) = times["ours"], times["steps"]
    figures = f"{first:.2f}", f"{error(y):.0e}", f"{second:.2f}", f"{error(z):.0e}"
    return [name, info.method, *figures, f"{second / first:.1f}"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3)
    repeats = parser.parse_args().repeats
    threadpool_limits(1)
    header = ["flow", "method", "s", "error", "Runge-Kutta: s", "error", "ratio"]
    print_table(header, [compare(name, repeats) for name in FLOWS], "runge-kutta")


if __name__ == "__main__":
    main()
