"""OQuPy: the process tensor of a spin in an Ohmic bath."""

from unittest import mock

import numpy as np
import oqupy
from oqupy.backends.pt_tempo_backend import PtTempoBackend

from krptt import TensorTrain, TTOperator
from krptt.sweeps import CanonicalTrain


def process_tensor(method, epsrel, rtol, memory=12, steps=40, alpha=0.3):
    """`epsrel` and `rtol` should give equal ranks, and equal errors of the trace."""

    def initialize(self):
        n = self._dimension**2
        eye, (first, *later) = np.eye(n), map(self._influence, range(self._num_infl))
        self.layer = [np.einsum("a,ai,aj->ija", np.diag(first), eye, eye)[None] / self._dimension]
        self.layer += [np.einsum("ab,ij,ai->aijb", eye, eye, f) for f in later]
        self.psi = CanonicalTrain(TensorTrain.ones([n] * self._num_steps, dtype=complex))
        self._step = 0
        compute_step(self)

    def compute_step(self):
        *cores, last = self.layer[: self._num_steps - self._step]
        layer = TTOperator([*cores, last.sum(-1, keepdims=True)])
        self.psi.apply(layer, self._step, rtol=rtol, method=method, rng=0)
        self._step += 1
        return self._step < self._num_steps

    def update_process_tensor(self):
        for k, core in reversed(list(enumerate(self.psi.to_train().cores))):
            self._process_tensor.set_mpo_tensor(k, core.transpose(0, 2, 1) * self._dimension)
        self._process_tensor.compute_caps()

    def own():
        sigma, quiet = oqupy.operators.sigma, {"progress_type": "silent"}
        density = oqupy.PowerLawSD(alpha=alpha, zeta=1, cutoff=5.0, cutoff_type="exponential")
        parameters = oqupy.TempoParameters(dt=0.1, dkmax=memory, epsrel=epsrel)
        bath = oqupy.Bath(sigma("z") / 2, density)
        tensor = oqupy.pt_tempo_compute(bath, 0.0, steps * 0.1 + 1e-9, parameters, **quiet)
        spin = {
            "system": oqupy.System(sigma("x") / 2),
            "initial_state": oqupy.operators.spin_dm("z+"),
        }
        return lambda: np.array(
            oqupy.compute_dynamics(process_tensor=tensor, **spin, **quiet).states
        )

    glue = {f.__name__: f for f in (initialize, compute_step, update_process_tensor)}
    return own, mock.patch.multiple(PtTempoBackend, **glue)(own)
