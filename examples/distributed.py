"""Round a train that no process holds whole. Run: mpiexec -n 2 python distributed.py"""

import numpy as np
from mpi4py import MPI

import krptt
from krptt.mpi import DistributedTensorTrain

comm = MPI.COMM_WORLD
rng = np.random.default_rng(comm.rank)


def random_train(rank: int) -> DistributedTensorTrain:
    ranks = [1, *[rank] * 5, 1]
    # Each process draws 30 slices of every core, so the modes have size 30 * comm.size.
    cores = [rng.standard_normal((ranks[k], 30, ranks[k + 1])) for k in range(6)]
    return DistributedTensorTrain.from_local(cores, comm)


signal, noise = random_train(10), random_train(90)
x = signal / krptt.norm(signal) + 1e-8 * noise / krptt.norm(noise)
y, info = krptt.round(x, rtol=1e-6, full_output=True)
if comm.rank == 0:
    print(f"shape {y.shape}, ranks {y.ranks}, error {info.error:.1e}")
