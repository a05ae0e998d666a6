"""Many small runs of "krp" in which the random probe chose a basis, on its worst inputs.

Exits with status 1 if more than 1 in 10,000 misses, or any by a factor of 2.
"""

import argparse
import math
import sys
from unittest import mock

import numpy as np

import krptt
from krptt._rounding.randomized import probed

from .. import reference as ref
from ..inputs import families
from ..tools.report import print_study
from ..tools.study import in_processes

SHAPES = ((3, 30), (5, 12), (8, 6), (12, 3), (16, 2), (24, 2))


def uniform(m, d, n, size=1.0):
    """A product state whose entries have one magnitude, on which the probe varies most."""
    return families.with_norm(families.product_state(m.rng.choice([-1.0, 1.0], (d, n))), size)


def hidden_product(m):
    """Rank 24 that decays, and one product state of 0.1 to 3 times rtol."""
    d, n = m.pick(SHAPES)
    hidden = uniform(m, d, n, m.between(0.1, 3) * m.rtol)
    return m.formed(
        [*m.decaying(d, n, 2, 12, 1 - math.log10(m.rtol)), hidden, m.train(d, n, 20, 1e-9)]
    )


def floor_before_product(m):
    """Flat noise near rtol on the first or last modes, times a product state on the others."""
    d, n = m.pick(((6, 8), (10, 8), (16, 8)))
    parts = [m.train(4, n, 48, m.between(0.05, 1.5) * m.rtol), uniform(m, d - 4, n)]
    first, second = parts[:: m.pick((1, -1))]
    return m.formed([m.train(d, n, m.pick((1, 6))), first + second])


def decay_before_product(m):
    """A decaying spectrum at one end. All that is cut shares a product state on the rest."""
    d, n = m.pick(((6, 8), (10, 8), (16, 8)))
    parts = [ref.add(m.decaying(4, n, 2, 24, 2.5 - math.log10(m.rtol))), uniform(m, d - 4, n)]
    first, second = parts[:: m.pick((1, -1))]
    return m.formed([first + second])


def product_states(m):
    """48 uniform product states with falling weights."""
    d, n = m.pick(SHAPES)
    return m.formed([uniform(m, d, n, w) for w in np.geomspace(1, m.rtol / 300, 48)])


FAMILIES = {
    family.__name__.replace("_", " "): family
    for family in (
        hidden_product,
        floor_before_product,
        decay_before_product,
        product_states,
        families.spin_chain,
        families.field_product,
    )
}


def run_case(family, index, seed, seeds):
    """The true error over the tolerance, for each run that the probe decided."""
    maker = families.Maker([seed, list(FAMILIES).index(family), index])
    maker.rtol = maker.between(1e-5, 1e-1)  # so that inner products resolve the error
    x, cores, rtol, _ = FAMILIES[family](maker)
    square, excess, budgets = ref.vdot(cores, cores).real, [], []

    class Watched(probed.Allowance):
        def __init__(self, *arguments):
            super().__init__(*arguments)
            budgets.append(self)

    with mock.patch.object(probed, "Allowance", Watched):
        for trial in range(seeds):
            y = krptt.round(x, rtol=rtol, method="krp", rng=[seed, index, trial]).cores
            # None of these inputs is long enough for the lossless probe.
            if budgets[-1].chosen > 0:
                lost = square - 2 * ref.vdot(y, cores).real + ref.vdot(y, y).real
                excess.append(math.sqrt(abs(lost) / square) / rtol)
    return excess


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=124, help="inputs per family")
    parser.add_argument("--seeds", type=int, default=48, help="runs per input")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--workers", type=int)
    given = parser.parse_args()
    jobs = [(f, i, given.seed, given.seeds) for i in range(given.cases) for f in FAMILIES]
    found = {family: [] for family in FAMILIES}
    for job, excess in zip(jobs, in_processes(run_case, jobs, given.workers), strict=True):
        found[job[0]] += excess
    found["**all**"] = every = [value for excess in found.values() for value in excess]
    rows = [
        [name, len(excess), sum(e > 1 for e in excess), f"{math.ceil(1e3 * max(excess)) / 1e3:.3f}"]
        for name, excess in found.items()
    ]
    header = ["family", "runs that the probe decided", "misses", "worst error ÷ tolerance"]
    print_study(header, rows, "probe")
    return sum(value > 1 for value in every) > len(every) / 10_000 or max(every) > 2


if __name__ == "__main__":
    sys.exit(main())
