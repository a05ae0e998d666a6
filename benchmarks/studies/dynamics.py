"""`eigsh` and `expm_multiply` against dense results, on seeded random problems.

Exits with status 1 on a silently wrong eigenvalue, or a silent error above twice the tolerance.
"""

import argparse
import sys
import warnings
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

import krptt
from krptt import TensorTrain, TTOperator

from .. import reference as ref
from ..inputs.models import (
    corner_loss,
    diffusion,
    disordered,
    distant,
    drift,
    fast_phases,
    ising,
    lindblad,
    long_modes,
    quantized,
    reactions,
    xxz,
)
from ..tools.report import print_study
from ..tools.study import in_processes

HERMITIAN = {f.__name__: f for f in (xxz, ising, disordered, distant, quantized, long_modes)}
# The operator, and the range of t: its direction, and the powers of ten of its size.
FLOWS = {
    "real time, neighbours": (xxz, -1j, (-0.5, 0.6)),
    "real time, disordered": (disordered, -1j, (-0.5, 0.3)),
    "real time, distant": (distant, -1j, (-0.5, 0.6)),
    "imaginary time": (ising, -1.0, (-0.5, 1)),
    "complex time": (distant, -0.6 - 0.8j, (-0.5, 0.7)),
    "quantized diffusion": (quantized, -1.0, (-4, -1.5)),
    "reactions": (reactions, 1.0, (-0.5, 1.3)),
    "lindblad": (lindblad, 1.0, (-0.5, 0.6)),
    "small part, imaginary time": (xxz, -1.0, (0.3, 1)),
    "small part, diffusion": (diffusion, -1.0, (-0.3, 0.4)),
    "loss in a corner": (corner_loss, 1.0, (-0.5, 0.5)),
    "fast phases": (fast_phases, 1.0, (0, 1.2)),
    "drift": (drift, 1.0, (-0.3, 0.5)),
}


class Run(NamedTuple):
    family: str
    index: int
    excess: float  # the true error over the tolerance
    converged: bool


def product_state(rng, shape):
    return TensorTrain.from_vectors([np.eye(n)[rng.integers(n)] for n in shape])


def eigenvalues(family, index, seed):
    rng = np.random.default_rng([seed, list(HERMITIAN).index(family), index])
    A, matrix = HERMITIAN[family](rng, int(rng.integers(6, 11)))
    k, rtol, sign = int(rng.integers(1, 5)), 10 ** rng.uniform(-8, -4), rng.choice([1, 1, -1])
    x0 = product_state(rng, A.input_shape) if index % 2 else None
    which = "SA" if sign > 0 else "LA"
    values, vectors, info = krptt.eigsh(A, k, which=which, x0=x0, rtol=rtol, rng=rng)
    exact = sign * scipy.linalg.eigvalsh(sign * matrix.toarray(), subset_by_index=(0, k - 1))
    columns = np.column_stack([ref.dense(x.cores).ravel() for x in vectors])
    errors = [
        np.abs(values / exact - 1),
        np.linalg.norm(matrix @ columns - columns * values, axis=0) / np.abs(values),
        np.abs(columns.T.conj() @ columns - np.eye(k)),
    ]
    return Run(family, index, max(map(np.max, errors)) / rtol, info.converged)


def start_of(rng, family, index, matrix, shape):
    if family == "loss in a corner":
        return TensorTrain.from_vectors([[1, 0]] * len(shape))
    x = product_state(rng, shape) if index % 3 else TensorTrain.random(shape, 2, rng=rng)
    if family.startswith("small part"):  # beside the part that decays the fastest
        fastest = scipy.linalg.eigh(matrix.toarray())[1][:, -1].reshape(shape)
        return TensorTrain.from_dense(fastest) + 10 ** rng.uniform(-8, -3) * x / krptt.norm(x)
    return x


def beside_spectators(A, x, t, **options):
    """The flow on a train too large to be taken whole. Returns it, and its error on the others."""
    rest = TensorTrain.from_vectors([np.eye(8)[0]] * 4)
    whole = krptt.kron(krptt.round(A), TTOperator.eye(rest.shape))
    y, info = krptt.expm_multiply(whole, krptt.kron(x.evaluate(), rest), t, **options)
    part = y[..., 0, 0, 0, 0].evaluate()
    return part, info, krptt.norm(y - krptt.kron(part, rest))


def flows(family, index, seed):
    rng = np.random.default_rng([seed, list(FLOWS).index(family), index])
    build, direction, powers = FLOWS[family]
    A, matrix = build(rng, int(rng.integers(7, 11)))
    t, rtol = direction * 10 ** rng.uniform(*powers), 10 ** rng.uniform(-7, -2)
    x = start_of(rng, family, index, matrix, A.input_shape).evaluate()
    if index % 4:
        y, info, outside = beside_spectators(A, x, t, rtol=rtol, rng=rng)
    else:
        (y, info), outside = krptt.expm_multiply(A, x, t, rtol=rtol, rng=rng), 0
    start = ref.dense(x.cores).ravel()
    if build is quantized:
        values, vectors = scipy.linalg.eigh_tridiagonal(matrix.diagonal(), matrix.diagonal(1))
        exact = vectors @ (np.exp(t * values) * (start @ vectors))
    elif build is fast_phases:
        exact = scipy.linalg.expm(t * matrix.toarray()) @ start
    else:
        exact = scipy.sparse.linalg.expm_multiply(t * matrix, start)
    error = np.hypot(np.linalg.norm(ref.dense(y.cores).ravel() - exact), outside)
    return Run(family, index, error / np.linalg.norm(exact) / rtol, info.converged)


def run_case(family, index, seed):
    with warnings.catch_warnings(action="ignore", category=krptt.AccuracyWarning):
        return (eigenvalues if family in HERMITIAN else flows)(family, index, seed)


def summary(label, runs):
    silent = [run.excess for run in runs if run.converged]
    return [label, len(runs), len(runs) - len(silent), f"{max(silent, default=0):.2f}"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("solver", choices=["eigsh", "expm_multiply"])
    parser.add_argument("--cases", type=int, help="216, or 260 of flows")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--workers", type=int)
    arguments = parser.parse_args()
    families, limit = (HERMITIAN, 1) if arguments.solver == "eigsh" else (FLOWS, 2)
    count = (arguments.cases or (216 if families is HERMITIAN else 260)) // len(families)
    jobs = [(family, index, arguments.seed) for family in families for index in range(count)]
    runs = in_processes(run_case, jobs, arguments.workers)
    rows = [summary(family, [run for run in runs if run.family == family]) for family in families]
    header = ["family", "runs", "warned", "worst silent error ÷ tolerance"]
    print_study(header, [*rows, summary("**all**", runs)], arguments.solver)
    for run in runs:
        if run.excess > limit or not run.converged:
            print(run)
    sys.exit(any(run.converged and run.excess > limit for run in runs))


if __name__ == "__main__":
    main()
