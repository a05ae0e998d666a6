"""Two-site DMRG on `krptt.sweeps`, with SciPy's Lanczos for the local problems."""

import numpy as np
import scipy.sparse.linalg

import krptt
from krptt.sweeps import CanonicalTrain, ProjectedOperator

RAISE, SPIN_Z = np.array([[0.0, 1.0], [0.0, 0.0]]), np.diag([0.5, -0.5])


def heisenberg(sites):
    pairs = [(RAISE / 2, RAISE.T), (RAISE.T / 2, RAISE), (SPIN_Z, SPIN_Z)]
    terms = [{k: a, k + 1: b} for k in range(sites - 1) for a, b in pairs]
    return krptt.KroneckerOperator(terms, shape=[2] * sites)


def dmrg(A, start, cuts, max_rank=128):
    """The lowest eigenpair, after a sweep for each of the `cuts`, in alternating directions."""
    psi = CanonicalTrain(start)
    H, order = ProjectedOperator(A, psi), range(psi.ndim - 1)
    for cut in cuts:
        for k in order:
            psi.focus(k, k + 2, rtol=cut, max_rank=max_rank)  # splits the pair that it leaves
            # The next sweep changes this problem anyway, so a few Lanczos steps are enough.
            (energy,), vectors = scipy.sparse.linalg.eigsh(
                H.local(), 1, which="SA", v0=psi.local, ncv=4, tol=cut
            )
            psi.local = vectors[:, 0]
        order = order[::-1]
    return energy, psi.to_train()


if __name__ == "__main__":
    neel = krptt.TensorTrain.from_vectors([np.eye(2)[k % 2] for k in range(100)])
    energy, state = dmrg(
        heisenberg(100), neel, [1e-2, 3e-3, 1e-3, 1e-3, 3e-4, 1e-4, 3e-5, 1e-5, 3e-6]
    )
    print(f"energy {energy:.9f} at rank {max(state.ranks)}; it is -44.127739893")
