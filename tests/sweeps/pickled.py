"""Objects of `krptt.sweeps` in the middle of their work, and what they compute.

`data/released-0.4.0/sweeps.pickle` is what ``states(with_dense_b=False)`` gave in version 0.4.0.
That version could not pickle a `ProjectedTrain` on dense cores.
"""

import numpy as np
import scipy.sparse

import krptt
from krptt import KroneckerOperator, TensorTrain, TTOperator
from krptt.sweeps import (
    BondExpansion,
    CanonicalTrain,
    ProjectedOperator,
    ProjectedResidual,
    ProjectedTrain,
)

LOWER = np.eye(2, k=1)


def problems():
    hops = [{i: LOWER.T, j: LOWER} for k in range(3) for i, j in ((k, k + 1), (k + 1, k))]
    H, x = KroneckerOperator(hops, shape=[2] * 4), TensorTrain.random([2] * 4, 2, rng=0)
    charged = x.with_charges([[0, 1]] * 4, total=2)
    long = TensorTrain.random([70, 70], 1, rng=0)
    S = KroneckerOperator([{0: scipy.sparse.eye(70, k=1)}], shape=[70, 70])
    D = TTOperator.diag(long)
    return {
        "dense": (H, x, H @ x + (1j * x).real * x + krptt.round(H) @ x + (x * x)[:, :, ::-1]),
        "charged": (H, charged, H @ charged + charged),
        "charged, and b without": (H, charged, x),
        "long modes": (S + D @ S, long, S @ long),
    }


def states(with_dense_b=True):
    found = {}
    for name, (A, x, b) in problems().items():
        psi = CanonicalTrain(x)
        H, rhs = ProjectedOperator(A, psi), ProjectedTrain(b, psi)
        expansion = BondExpansion(H, rng=0)
        psi.focus(1, 1)
        expansion.expand()
        psi.focus(1, 2)
        values = H.local().matvec(psi.local), rhs.local()
        rhs = rhs if with_dense_b or b.charges else None
        residual = ProjectedResidual(H, rhs, rng=0) if rhs and name == "dense" else None
        found[name] = psi, H, rhs, expansion, residual, values, residual and residual.norm()
    return found
