"""The distributed container."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base import validate
from .._base.types import Array
from .._base.validate import require_local
from .._contraction.scaling import ONE
from .._tensors.nodes.expression import Expression, as_expression
from .._tensors.trains.train import TensorTrain
from ._team import MPITeam, consecutive, even_parts


def _check_root(root: object, team: MPITeam) -> int:
    index = validate.integer(root, "root", 0)
    if index >= team.size:
        raise ValueError(f"root must be less than the {team.size} processes, got {index}")
    return index


class DistributedTensorTrain(TensorTrain):
    """A train whose cores are split along their mode index over the processes of a communicator.

    Each process holds a consecutive range of slices of every core, in the order of its rank.
    A range may be empty. Build one with `from_local` or `scatter`.

    `krptt.round`, the norms, `krptt.vdot`, sums, multiples, entrywise products, ``A @ x`` with a
    `KroneckerOperator`, `krptt.gmres`, `sum`, `mean` and `entries` work as on a `TensorTrain`.
    They are collective: every process must call them alike. `shape` and `ranks` describe the
    whole train; `cores` and `nbytes` describe this process's part.
    """

    __slots__ = ()
    _team: MPITeam

    def __init__(self, cores: Iterable[ArrayLike]) -> None:
        raise TypeError("build a DistributedTensorTrain with from_local or scatter")

    @staticmethod
    def from_local(cores: Iterable[ArrayLike], comm: Any) -> DistributedTensorTrain:
        """From this process's slices: core k has shape ``(r[k], local size, r[k + 1])``.

        The ranks and the dtype must be the same on all processes. Cores are not copied, as for
        `TensorTrain`.

        Examples
        --------
        >>> import numpy as np, krptt.mpi
        >>> from mpi4py import MPI  # doctest: +SKIP
        >>> mine = [np.ones((1, 2, 1))] * 3  # two slices of each core
        >>> x = krptt.mpi.DistributedTensorTrain.from_local(mine, MPI.COMM_WORLD)  # doctest: +SKIP
        >>> x.shape == (2 * MPI.COMM_WORLD.size,) * 3  # doctest: +SKIP
        True
        """
        team = MPITeam(comm)
        local = team.together(lambda: validate.chain(cores, modes=1, allow_empty_modes=True))
        mine = (str(local[0].dtype), [core.shape[2] for core in local])
        reports = team.comm.allgather((mine, [core.shape[1] for core in local]))
        for process, ((dtype, ranks), _) in enumerate(reports):
            if (dtype, ranks) != reports[0][0]:
                first_dtype, first_ranks = reports[0][0]
                raise ValueError(
                    f"cores have ranks {validate.brief([1, *ranks])} and dtype {dtype} on process "
                    f"{process}, but {validate.brief([1, *first_ranks])} and {first_dtype} on 0"
                )
        counts = list(zip(*(sizes for _, sizes in reports), strict=True))
        if 0 in (shape := list(map(sum, counts))):
            raise ValueError(f"cores[{shape.index(0)}] has a mode of size zero on every process")
        result = object.__new__(DistributedTensorTrain)
        result._hold(local, ONE, team.split(shape, list(map(consecutive, counts))))
        return result

    @staticmethod
    def scatter(x: Expression | None, comm: Any, root: int = 0) -> DistributedTensorTrain:
        """Split the train that `root` holds as evenly as possible. The others may pass None.

        Examples
        --------
        >>> import krptt, krptt.mpi
        >>> from mpi4py import MPI  # doctest: +SKIP
        >>> whole = krptt.TensorTrain.ones((4, 6))
        >>> x = krptt.mpi.DistributedTensorTrain.scatter(whole, MPI.COMM_WORLD)  # doctest: +SKIP
        >>> x.shape  # doctest: +SKIP
        (4, 6)
        """
        team = MPITeam(comm)
        root = team.together(lambda: _check_root(root, team), same=int)

        def whole() -> tuple[Array, ...]:
            if team.rank != root:
                return ()
            require_local(train := as_expression(x, "x"), "scatter")
            if train.charges:
                raise NotImplementedError(
                    "charges are not supported on distributed trains: pass x.with_charges(None)"
                )
            return tuple(train.evaluate().cores)

        cores, local = team.together(whole), []
        shapes, dtype = team.comm.bcast(cores and ([c.shape for c in cores], cores[0].dtype), root)
        for k, (left, size, right) in enumerate(shapes):
            shares = even_parts(size, team.size)
            local.append(np.empty((left, len(range(size)[shares[team.rank]]), right), dtype))
            parts = [cores[k][:, share] for share in shares] if cores else []
            team.exchange(local[-1], parts, root, to_root=False)
        return DistributedTensorTrain.from_local(local, comm)

    def gather(self, root: int = 0) -> TensorTrain | None:
        """The whole train on `root`, and None on the other processes.

        Examples
        --------
        >>> import krptt, krptt.mpi
        >>> from mpi4py import MPI  # doctest: +SKIP
        >>> whole = krptt.TensorTrain.ones((4, 6))
        >>> x = krptt.mpi.DistributedTensorTrain.scatter(whole, MPI.COMM_WORLD)  # doctest: +SKIP
        >>> x.gather().shape  # on process 0  # doctest: +SKIP
        (4, 6)
        """
        team = self._team
        root = team.together(lambda: _check_root(root, team), same=int)
        cores = []
        for k, core in enumerate(self.cores):
            parts = []
            if team.rank == root:
                cores.append(np.empty((len(core), self.shape[k], core.shape[2]), self.dtype))
                parts = [cores[-1][:, share] for share in team.parts[k]]
            team.exchange(core, parts, root, to_root=True)
        return TensorTrain(cores) if cores else None

    @property
    def comm(self) -> Any:
        """The communicator that the train was built with."""
        return self._team.given

    @property
    def local_slices(self) -> tuple[slice, ...]:
        """The indices of each mode that this process holds.

        ``x.cores[k]`` is ``core[:, x.local_slices[k]]`` of the whole core k.
        """
        return tuple(map(self._team.share, range(self.ndim)))
