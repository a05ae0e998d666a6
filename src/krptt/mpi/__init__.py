"""Trains split over MPI processes. Needs mpi4py (extra ``mpi``), but only once it is used."""

from ._train import DistributedTensorTrain

__all__ = ["DistributedTensorTrain"]
