"""The cookie problem solved by krptt and by the plain NumPy versions of the paper's solvers."""

import numpy as np

import krptt

from .. import reference as ref

RTOL = 1e-8


def with_krptt(problem, method="auto"):
    x, info = krptt.gmres(
        problem.operator, problem.rhs, rtol=RTOL, M=problem.preconditioner, method=method, rng=0
    )
    return x, info.rank_history


def with_numpy(problem, rounding):
    """`rounding` is "krp" or "classical"."""
    inverse, rng, ranks = problem.preconditioner.terms[0][0], np.random.default_rng(0), []

    def apply_operator(x):
        terms = [[(matrix @ x[0][0])[None], *x[1:]] for matrix in problem.matrices]
        for k in range(1, len(terms)):
            terms[k][k] = x[k] * problem.parameters[:, None]
        return terms

    def precondition(x):
        ranks.append(max(map(len, x)))
        return [inverse.matmat(x[0][0])[None], *x[1:]]

    def round_sum(terms, rtol):
        if rounding == "krp":
            return ref.round_krp(terms, rtol, rng)
        return ref.round_classical(ref.add(terms), rtol)

    cores, _ = ref.gmres(apply_operator, precondition, problem.rhs.cores, RTOL, round_sum)
    return krptt.TensorTrain(cores), tuple(ranks[1:-1])


def residual(problem, x):
    """At high ranks the exact norm would outlast the solve, so 16 sketches stand in."""
    rest, norm = problem.rhs - problem.operator @ x, krptt.norm(problem.rhs)
    if max(x.ranks) * max(x.shape[1:]) < 40_000:
        return krptt.norm(rest) / norm
    sketched = [krptt.estimate_norm(rest, rng=seed) for seed in range(16)]
    return np.linalg.norm(sketched) / 4 / norm
