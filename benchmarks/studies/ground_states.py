"""`eigsh` against known lowest energies: on long chains that tempt it to form domains, and on
models with charges that tempt it to stay in the wrong sectors.

Exits with status 1 if more than one run in a hundred ends on another level without a warning.
"""

import argparse
import sys
import warnings

import numpy as np
import scipy.linalg

import krptt
from krptt import KroneckerOperator

from ..inputs import sectors
from ..inputs.models import UP, X, Z
from ..tools.report import print_study
from ..tools.study import in_processes
from .dynamics import Run

RTOL = 1e-5


def _free_ising(couplings, fields):
    terms = [{k: -j * Z, k + 1: Z} for k, j in enumerate(couplings)]
    terms += [{k: -h * X} for k, h in enumerate(fields)]
    energy = -scipy.linalg.svdvals(np.diag(fields) + np.diag(couplings, 1)).sum()
    return KroneckerOperator(terms, shape=[2] * len(fields)), energy


def random_ferromagnet(rng, d):
    return _free_ising(rng.uniform(0, 1, d - 1), rng.uniform(0, rng.choice([0.1, 0.3, 0.6]), d))


def spin_glass(rng, d):
    return _free_ising(rng.standard_normal(d - 1), rng.uniform(0.05, 0.6) * rng.standard_normal(d))


def _classical(rng, bonds, fields, rotate):
    """Its energy is by dynamic programming. A rotation of each mode hides its basis."""
    best, n = fields[0], len(fields[0])
    for bond, field in zip(bonds, fields[1:], strict=True):
        best = (best[:, None] + bond).min(axis=0) + field
    turns = [np.linalg.qr(rng.standard_normal((n, n)))[0] if rotate else np.eye(n) for _ in fields]

    def at(k, diagonal):
        return turns[k] * diagonal @ turns[k].T

    terms = [{k: at(k, field)} for k, field in enumerate(fields)]
    for k, bond in enumerate(bonds):
        terms += [{k: at(k, row), k + 1: at(k + 1, bond[i])} for i, row in enumerate(np.eye(n))]
    return KroneckerOperator(terms, shape=[n] * len(fields)), best.min()


def random_fields(rng, d):
    bonds = [-j * np.outer([1, -1], [1, -1]) for j in rng.uniform(0.5, 1.5, d - 1)]
    fields = np.outer(rng.uniform(0.05, 0.7) * rng.standard_normal(d), [1, -1])
    return _classical(rng, bonds, fields, rng.random() < 0.5)


def potts(rng, d):
    """Near its first-order transition: a weak field tells its ordered states apart."""
    n, d = int(rng.integers(3, 8)), d // 2
    bonds = [-j * np.eye(n) for j in rng.uniform(0.5, 1.5, d - 1)]
    fields = 0.01 * (rng.standard_normal((d, n)) + rng.standard_normal(n))
    return _classical(rng, bonds, fields, rng.random() < 0.5)


def first_order(rng, d):
    """A ferromagnet that a staggered field all but turns into the Néel state."""
    stagger = 2 + rng.uniform(-0.1, 0.1)
    fields = np.outer(stagger * (-1.0) ** np.arange(d) + 0.03 * rng.standard_normal(d), [1, -1])
    return _classical(rng, [-np.outer([1, -1], [1, -1])] * (d - 1), fields, rng.random() < 0.5)


def second_neighbours(rng, d):
    """A classical glass, whose energy takes dynamic programming over pairs."""
    (near, far), fields = rng.standard_normal((2, d)), 0.3 * rng.standard_normal(d)
    spin, best = np.array([1, -1]), np.zeros((2, 2))
    near[0] = far[0] = far[1] = 0
    for a, b, field in zip(near, far, fields, strict=True):
        best = (
            best[:, :, None] + (b * spin[:, None, None] + a * spin[:, None] + field) * spin
        ).min(0)
    terms = [{k: field * Z} for k, field in enumerate(fields)]
    terms += [{k - gap: j[k] * Z, k: Z} for gap, j in ((1, near), (2, far)) for k in range(gap, d)]
    return KroneckerOperator(terms, shape=[2] * d), best.min()


def localised_fermions(rng, d):
    """A conserved number, which the search must get right in every region."""
    hops, levels = rng.uniform(0.2, 1, d - 1), rng.uniform(1, 4) * rng.uniform(-1, 1, d)
    terms = [{k: t * a, k + 1: a.T} for k, t in enumerate(hops) for a in (UP, UP.T)]
    terms += [{k: level * UP.T @ UP} for k, level in enumerate(levels)]
    modes = scipy.linalg.eigvalsh_tridiagonal(levels, hops)
    return KroneckerOperator(terms, shape=[2] * d), modes[modes < 0].sum()


BUILDERS = random_ferromagnet, spin_glass, random_fields, potts, first_order, second_neighbours
FAMILIES = {f.__name__.replace("_", " "): f for f in (*BUILDERS, localised_fermions)}


CHARGED = {f.__name__.replace("_", " "): f for f in sectors.BUILDERS}


def run_case(family, index, seed):
    rng = np.random.default_rng([seed, [*FAMILIES, *CHARGED].index(family), index])
    if family in CHARGED:
        H, x0, levels = CHARGED[family](rng)
    else:
        (H, *levels), x0 = FAMILIES[family](rng, int(rng.integers(20, 101))), None
    with warnings.catch_warnings(action="ignore", category=krptt.AccuracyWarning):
        values, _, info = krptt.eigsh(H, len(levels), x0=x0, rtol=RTOL, rng=rng)
    return Run(family, index, np.abs(values / levels - 1).max() / RTOL, info.converged)


def summary(label, runs):
    wrong = sum(run.converged and run.excess > 1 for run in runs)
    return [label, len(runs), sum(not run.converged for run in runs), wrong]


def study(families, cases, figure, arguments):
    """Prints the table, and tells whether the study has failed."""
    count = -(-cases // len(families))
    jobs = [(family, index, arguments.seed) for family in families for index in range(count)]
    runs = in_processes(run_case, jobs, arguments.workers)
    rows = [summary(family, [run for run in runs if run.family == family]) for family in families]
    total = summary("**all**", runs)
    print_study(["family", "runs", "warned", "on a higher level"], [*rows, total], figure)
    for run in runs:
        if run.excess > 1 or not run.converged:
            print(run)
    return 100 * total[-1] > len(runs)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=300, help="without charges")
    parser.add_argument("--charged", type=int, default=200, help="cases with charges")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--workers", type=int)
    arguments = parser.parse_args()
    parts = [
        (FAMILIES, arguments.cases, "ground-states"),
        (CHARGED, arguments.charged, "charged-ground-states"),
    ]
    failures = [study(*part, arguments) for part in parts if part[1]]
    sys.exit(any(failures))


if __name__ == "__main__":
    main()
