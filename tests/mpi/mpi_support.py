"""What the suites that run on several processes share."""

import os

import numpy as np
from mpi4py import MPI

from krptt.mpi import DistributedTensorTrain

comm = MPI.COMM_WORLD
LAST = comm.rank == comm.size - 1


def scatter(x):
    return DistributedTensorTrain.scatter(x if comm.rank == 0 else None, comm)


def everywhere(x):
    assert isinstance(x, DistributedTensorTrain)
    whole = x.gather(root=comm.size - 1)
    assert (whole is not None) == LAST
    return comm.bcast(whole, comm.size - 1)


def split_unevenly(rng, cores):
    cuts = [
        [0, *np.sort(rng.integers(c.shape[1] + 1, size=comm.size - 1)), c.shape[1]] for c in cores
    ]
    slices = tuple(slice(*cut[comm.rank : comm.rank + 2]) for cut in cuts)
    x = DistributedTensorTrain.from_local(
        [c[:, s] for c, s in zip(cores, slices, strict=True)], comm
    )
    assert (x.local_slices, x.comm) == (slices, comm)
    return x


def run(parts):
    for part in parts:
        part(np.random.default_rng([comm.size, int(os.environ.get("KRPTT_SEED", "0"))]))
    if all(comm.allgather(True)) and comm.rank == 0:
        print(f"passed on {comm.size}")
