"""The inputs that the speed figures refer to."""

import numpy as np

import krptt
from krptt import gallery


def w1():
    """d = 10, n = 100: rank 50 plus 1e-5 times rank 50. Returns the train and the rank."""
    return gallery.perturbed_low_rank(10, 100, 50, rng=1), 50


def w2():
    """d = 8, n = 64: rank 40 plus 1e-5 times rank 280."""
    return gallery.perturbed_low_rank(8, 64, 40, noise_rank=280, rng=2), 40


def small():
    """d = 20, n = 2: rank 8 plus 1e-5 times rank 8."""
    return gallery.perturbed_low_rank(20, 2, 8, rng=3), 8


def mpo_and_state(d=100, rank=50, seed=4):
    """A complex operator and state on qubits. Entries with a mean make the product compress."""
    rng = np.random.default_rng(seed)
    ranks = [1, *[rank] * (d - 1), 1]

    def chain(*modes):
        shapes = [(ranks[k], *modes, ranks[k + 1]) for k in range(d)]
        cores = [rng.uniform(-0.5, 1, (*shape, 2)) @ [1, 1j] for shape in shapes]
        return [core * 2 / np.linalg.norm(core) for core in cores]

    return krptt.TTOperator(chain(2, 2)), krptt.TensorTrain(chain(2))
