"""Two fits at fixed ranks on `krptt.sweeps`: by ALS, and by Riemannian gradient steps."""

import krptt
from krptt.sweeps import CanonicalTrain, ProjectedTrain, tangent_projection


def nearest(target, start, sweeps):
    """A train with the ranks of `start` that is closest to an expression, which is not formed."""
    psi = CanonicalTrain(start)
    b, modes = ProjectedTrain(target, psi), range(psi.ndim)
    for k in [*modes, *modes[::-1]] * sweeps:
        psi.focus(k, k + 1)
        psi.local = b.local()
    return psi.to_train()


def least_squares(A, b, x, steps):
    """Lowers ‖A x − b‖ among the trains with the ranks of x."""
    for _ in range(steps):
        gradient = tangent_projection(A.H @ (A @ x - b), x)
        length = (krptt.norm(gradient) / krptt.norm(A @ gradient)) ** 2
        x = krptt.round(x - length * gradient, max_rank=x.ranks, method="svd")
    return x


if __name__ == "__main__":
    u, v, start = (krptt.TensorTrain.random([6] * 8, r, rng=r) for r in (2, 3, 6))
    fit = nearest(u * v, start, sweeps=2)
    print(f"ALS: relative error {krptt.norm(fit - u * v) / krptt.norm(u * v):.0e}")
    weights = krptt.TensorTrain.from_vectors([[1.0, 1.02, 1.04, 1.06, 1.08, 1.1]] * 8)
    A = krptt.TTOperator.diag(weights)
    fit = least_squares(A, A @ v, krptt.round(A @ v), steps=30)
    print(f"Riemannian: relative error {krptt.norm(fit - v) / krptt.norm(v):.0e}")
