"""block2's ground states. It brings its own MKL, so it runs in the Python named in KRPTT_BLOCK2.

Each schedule is the fastest of those tried, with and without noise, that reaches the wanted error.
"""

import os
import subprocess

import numpy as np

SCRIPT = """
import tempfile, time
from pyblock2.driver.core import DMRGDriver, SymmetryTypes
with tempfile.TemporaryDirectory() as scratch:
    driver = DMRGDriver(scratch=scratch, symm_type=SymmetryTypes.{symmetry}, n_threads=1)
    driver.initialize_system(**{system})
    terms = driver.expr_builder()
    for term in {terms}:
        terms.add_term(*term)
    H = driver.get_mpo(terms.finalize(adjust_order="n_elec" in {system}), iprint=0)
    start = time.perf_counter()
    psi = driver.get_random_mps(tag="K", bond_dim={ranks}[0], nroots=1, occs={occupations})
    energy = driver.dmrg(H, psi, n_sweeps={sweeps}, bond_dims={ranks}, noises=[0],
                         thrds={thresholds}, tol=0, iprint=0)
    print(time.perf_counter() - start, energy)
"""
# Its time includes the making of the operator.
MOLECULE_SCRIPT = """
import tempfile, time, numpy
from pyblock2.driver.core import DMRGDriver, SymmetryTypes
data = numpy.load({file!r})
size, electrons = len(data["one"]), int(data["electrons"])
with tempfile.TemporaryDirectory() as scratch:
    driver = DMRGDriver(scratch=scratch, symm_type=SymmetryTypes.SZ, n_threads=1)
    start = time.perf_counter()
    driver.initialize_system(n_sites=size, n_elec=electrons, spin=0)
    H = driver.get_qc_mpo(h1e=data["one"], g2e=data["two"], ecore=float(data["core"]), iprint=0)
    psi = driver.get_random_mps(tag="K", bond_dim={ranks}[0], nroots=1, occs=[1] * size)
    energy = driver.dmrg(H, psi, n_sweeps={sweeps}, bond_dims={ranks}, noises=[0],
                         thrds={thresholds}, tol=0, iprint=0)
    print(time.perf_counter() - start, energy)
"""
HYDROGEN = {
    "script": MOLECULE_SCRIPT,
    "ranks": [32, 32, 64, 128],
    "thresholds": [1e-4, 1e-5, 1e-6, 1e-7],
}
SPINS = {"occupations": None, "thresholds": [1e-5] * 2 + [1e-7] * 2 + [1e-9]}
HEISENBERG = {
    "block2, Sz": SPINS
    | {
        "symmetry": "SGB",
        "system": {"n_sites": 100, "heis_twos": 1, "heis_twosz": 0},
        "terms": [
            (name, [k, k + 1], weight)
            for k in range(99)
            for name, weight in (("PM", 0.5), ("MP", 0.5), ("ZZ", 1.0))
        ],
        "ranks": [16, 16, 32, 32, 64, 64, 128],
    },
    "block2, SU(2)": SPINS
    | {
        "symmetry": "SU2",
        "system": {"n_sites": 100, "heis_twos": 1, "spin": 0},
        "terms": [("(T+T)0", [k, k + 1], -(3**0.5) / 2) for k in range(99)],
        "ranks": [16, 16, 32, 40],
    },
}
ELECTRONS = {"occupations": [1] * 24, "system": {"n_sites": 24, "n_elec": 24, "spin": 0}}
HUBBARD = {
    "block2, N and Sz": ELECTRONS
    | {
        "symmetry": "SZ",
        "terms": [(name, [k, k + 1, k + 1, k], -1) for k in range(23) for name in ("cd", "CD")]
        + [("cdCD", [k] * 4, 4.0) for k in range(24)],
        "ranks": [32] * 4 + [64] * 2 + [128, 200],
        "thresholds": [1e-4] * 4 + [1e-5] * 2 + [1e-6, 1e-7, 1e-8],
    },
    "block2, N and SU(2)": ELECTRONS
    | {
        "symmetry": "SU2",
        "terms": [("(C+D)0", [k, k + 1, k + 1, k], -(2**0.5)) for k in range(23)]
        + [("((C+(C+D)0)1+D)0", [k] * 4, 4.0) for k in range(24)],
        "ranks": [16] * 3 + [32, 64, 100],
        "thresholds": [1e-4] * 2 + [1e-5, 1e-6, 1e-7, 1e-8],
    },
}


class Run:
    """With the fewest sweeps that get below an energy. A call gives the energy and the rank."""

    def __init__(self, settings, energy):
        self.settings, self.times = settings, []
        for self.sweeps in range(len(settings["ranks"]), 20):
            if self()[0] <= energy:
                break
        self.times.clear()

    def __call__(self):
        script = self.settings.get("script", SCRIPT).format(sweeps=self.sweeps, **self.settings)
        output = subprocess.check_output([os.environ["KRPTT_BLOCK2"], "-c", script])
        seconds, energy = map(float, output.split()[-2:])
        self.times.append(seconds)
        return energy, self.settings["ranks"][-1]


def runs(model, energy):
    return {name: Run(model[name], energy) for name in model if os.environ.get("KRPTT_BLOCK2")}


def seconds(call, timing):
    """block2's own time leaves out the start of its process."""
    return np.median(call.times) if isinstance(call, Run) else timing.seconds
