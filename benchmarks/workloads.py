"""The inputs that the speed figures refer to."""

import os
from pathlib import Path

import numpy as np
import scipy.sparse

import krptt
from krptt import gallery
from krptt.gallery._cookies import from_matrices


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


def matern(n=100):
    """The Matérn tensor, built once and kept in the user's cache folder."""
    root = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    path = root / "krptt" / f"matern-{n}.npz"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        krptt.save(path, gallery.matern(n))
    return krptt.load(path)


def data_folder():
    """The folder with the files of other projects, or None."""
    return Path(folder) if (folder := os.environ.get("KRPTT_DATA")) else None


def four_cookies(n):
    """The authors' matrices if KRPTT_DATA has them, otherwise the gallery's."""
    if data_folder() is None:
        return gallery.cookies(4, n)
    folder = data_folder() / "cookies4"
    load = np.loadtxt(folder / "b.txt")
    matrices = []
    for k in range(5):
        rows, columns, values = np.loadtxt(folder / f"A{k}.txt", unpack=True)
        places = (rows.astype(int), columns.astype(int))
        matrices.append(scipy.sparse.csr_array((values, places), shape=(len(load),) * 2))
        matrices[-1].eliminate_zeros()
    return from_matrices(matrices, load, np.linspace(1, 10, n))


def seven_cookies(n):
    return gallery.cookies(7, n, interval=(1, 5))
