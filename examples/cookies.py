"""The mean and the variance of a diffusion problem's solution over all values of its parameters.

Needs the extra `fem`. Under `mpiexec -n 2 python cookies.py` the processes share every train.
"""

import importlib.util
import math
import os

import numpy as np

import krptt
from krptt.mpi import DistributedTensorTrain


def statistics(problem, rtol=1e-6, comm=None):
    """Both as arrays over the mesh's inner nodes."""
    b = problem.rhs if comm is None else DistributedTensorTrain.scatter(problem.rhs, comm)
    u, _ = krptt.gmres(problem.operator, b, rtol=rtol, M=problem.preconditioner, rng=0)
    parameters, nodes = range(1, u.ndim), np.arange(u.shape[0])[:, None]
    # Subtracting the mean first keeps the digits of a small variance.
    average = krptt.KroneckerOperator([[None, *(np.full((n, n), 1 / n) for n in u.shape[1:])]])
    deviation = krptt.round(u - average @ u, rtol=rtol, rng=0)
    return [x.mean(parameters).entries(nodes) for x in (u, deviation * deviation)]


def launched_processes():
    if not {"PMI_RANK", "PMIX_RANK", "OMPI_COMM_WORLD_RANK"} & set(os.environ):
        return None
    from mpi4py import MPI

    return MPI.COMM_WORLD


def draw(mean, variance):
    import matplotlib.pyplot as plt

    figure, panels = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
    for axes, title, field in zip(panels, ["mean", "variance"], [mean, variance], strict=True):
        image = axes.imshow(field.reshape(math.isqrt(len(field)), -1), extent=(0, 1, 0, 1))
        axes.set(title=title)
        figure.colorbar(image)
    figure.savefig("cookies.png")


if __name__ == "__main__":
    comm = launched_processes()
    fields = statistics(krptt.gallery.cookies(discs=4, n=100), comm=comm)
    if comm is None or comm.rank == 0:
        print("largest mean {:.4f}, largest variance {:.2e}".format(*map(max, fields)))
        if importlib.util.find_spec("matplotlib"):
            draw(*fields)
