"""Two-site TDVP on `krptt.sweeps`, for an Ising chain whose field changes in time."""

import numpy as np
import scipy.sparse.linalg

import krptt
from krptt.sweeps import CanonicalTrain, ProjectedOperator

X, Z = np.array([[0.0, 1.0], [1.0, 0.0]]), np.diag([1.0, -1.0])


def evolve(fixed, driven, drive, start, dt, steps, rtol=1e-8):
    """i x′ = (fixed + drive(t) · driven) x, to second order in dt."""
    psi, last = CanonicalTrain(start), start.ndim - 2
    # Each part keeps its own environments, so none is rebuilt when the drive changes.
    parts = ProjectedOperator(fixed, psi), ProjectedOperator(driven, psi)

    def advance(time, length):
        H = parts[0].local() + drive(time) * parts[1].local()
        psi.local = scipy.sparse.linalg.expm_multiply(-1j * length * H, psi.local, traceA=0)

    for time in dt * (np.arange(steps) + 0.5):
        for order, kept in (range(last + 1), 1), (range(last, -1, -1), 0):
            for k in order:
                psi.focus(k, k + 2)
                advance(time, dt / 2)
                if k != order[-1]:  # the mode that the next pair shares goes back in time
                    psi.focus(k + kept, k + kept + 1, rtol=rtol)
                    advance(time, -dt / 2)
    return psi.to_train()


def ising(sites):
    couplings = [{k: -Z, k + 1: Z} for k in range(sites - 1)]
    fields = [{k: -X} for k in range(sites)]
    return [krptt.KroneckerOperator(terms, shape=[2] * sites) for terms in (couplings, fields)]


if __name__ == "__main__":
    up = krptt.TensorTrain.from_vectors([[1, 0]] * 16)
    state = evolve(*ising(16), np.sin, up, dt=0.1, steps=10, rtol=1e-5)
    print(f"magnetisation {krptt.expect(state, Z).real.mean():.4f} at rank {max(state.ranks)}")
