"""The sweep's collective operations over an MPI communicator."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import pickle
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import numpy as np

from .._base import validate
from .._base.optional import require
from .._base.types import Array, Seed
from .._kernels import native
from .._kernels.native import matmul
from .._kernels.threads.team import Team

T = TypeVar("T")

# Before MPI-4 a message holds less than 2 GiB.
MESSAGE_BYTES = 1 << 30


def _mpi() -> Any:
    return require("mpi4py.MPI", "mpi4py")


@functools.cache
def _duplicate_key() -> Any:
    return _mpi().Comm.Create_keyval(delete_fn=lambda comm, key, duplicate: duplicate.Free())


def _private(comm: Any) -> Any:
    """One lasting duplicate of `comm`, so that krptt's messages never meet the caller's."""
    if not isinstance(comm, _mpi().Intracomm) or comm == _mpi().COMM_NULL:
        raise TypeError(f"comm must be an mpi4py intracommunicator, got {comm!r}")
    if comm.Get_attr(_duplicate_key()) is None:
        comm.Set_attr(_duplicate_key(), comm.Dup())
    return comm.Get_attr(_duplicate_key())


def _portable(error: Exception, rank: int) -> Exception:
    """An error of the same type, or of its nearest base that every process can unpickle."""
    for kind in type(error).__mro__:
        with contextlib.suppress(Exception):
            copy: Exception = pickle.loads(pickle.dumps(kind(f"{error} (on process {rank})")))
            return copy
    return error


def _by_value(item: Any) -> Any:
    """Equal numbers, such as 0.0 and −0.0, get equal texts."""
    if isinstance(item, list | tuple):
        return [_by_value(part) for part in item]
    return item + 0 if isinstance(item, float | complex) else item


class MPITeam(Team):
    """Process p holds indices ``bounds[k][p]:bounds[k][p + 1]`` of mode k."""

    is_distributed = True

    def __init__(self, comm: Any) -> None:
        self.given, self.comm, self.ops = comm, _private(comm), _mpi()
        self.size, self.rank = self.comm.size, self.comm.rank
        self.bounds = np.zeros((0, self.size + 1), np.int64)
        # This process's operations and their payloads, for the cost model.
        self.calls: Counter[str] = Counter()
        self.bytes: Counter[str] = Counter()

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, MPITeam)
            and self.comm == other.comm
            and np.array_equal(self.bounds, other.bounds)
        )

    def __reduce__(self) -> str:
        raise NotImplementedError("pickling is not supported on distributed trains")

    def _count(self, operation: str, size: int) -> None:
        self.calls[operation] += 1
        self.bytes[operation] += size

    def _reduce(self, part: T, op: Any) -> T:
        whole = np.array(part, order="C")
        self.comm.Allreduce(self.ops.IN_PLACE, whole, op)
        self._count("allreduce", whole.nbytes)
        return cast(T, whole if isinstance(part, np.ndarray) else whole.item())

    def _broadcast(self, value: Any, root: int = 0) -> Any:
        data = self.comm.bcast(pickle.dumps(value) if self.rank == root else None, root)
        self._count("broadcast", len(data))
        return pickle.loads(data)  # on the root too, so that all have the same memory order

    def _send(self, matrix: Array, to: int) -> None:
        self.comm.send(matrix, to)
        self._count("tree", matrix.nbytes)

    def _receive(self, source: int) -> Array:
        matrix: Array = self.comm.recv(source=source)
        self._count("tree", matrix.nbytes)
        return matrix

    def exchange(self, mine: Array, parts: Sequence[Array], root: int, to_root: bool) -> None:
        """Copy between each process's array and its one of the root's `parts`, of any size."""

        def move(array: Array, peer: int, sends: bool) -> None:
            buffer = np.ascontiguousarray(array)
            data = buffer.reshape(-1).view(np.uint8)
            for start in range(0, len(data), MESSAGE_BYTES):
                (self.comm.Send if sends else self.comm.Recv)(
                    data[start : start + MESSAGE_BYTES], peer
                )
            if not sends and buffer is not array:
                array[...] = buffer

        if self.rank != root:
            move(mine, root, sends=to_root)
        for peer, part in enumerate(parts):
            if peer == root:
                np.copyto(*((part, mine) if to_root else (mine, part)))
            else:
                move(part, peer, sends=not to_root)

    def share(self, mode: int) -> slice:
        return slice(*self.bounds[mode, self.rank : self.rank + 2].tolist())

    def mirrored(self) -> Team:
        team = object.__new__(MPITeam)
        team.__dict__.update(self.__dict__, bounds=self.bounds[::-1])
        return team

    def whole_shape(self, cores: Sequence[Array]) -> tuple[int, ...]:
        return tuple(self.bounds[:, -1].tolist())

    def generator(self, rng: Seed) -> np.random.Generator:
        seed = self.together(lambda: validate.generator(rng)).integers(2**63, size=2)
        return np.random.default_rng(self._broadcast(seed))

    def together(self, function: Callable[[], T], same: Callable[[T], object] | None = None) -> T:
        result, failure, digest = None, None, 0
        try:
            result = function()
            if same:
                text = repr(_by_value(same(result))).encode()
                digest = int.from_bytes(hashlib.blake2b(text, digest_size=7).digest())
        except Exception as error:
            failure = _portable(error, self.rank)
        votes = np.array([self.rank if failure else -1, digest, -digest], np.int64)
        culprit, highest, lowest = self.maximum(votes).tolist()
        if culprit >= 0:
            raise self._broadcast(failure, culprit)
        if highest != -lowest:
            raise ValueError("the arguments differ between processes; all must pass the same")
        return cast(T, result)

    def total(self, part: T) -> T:
        return self._reduce(part, self.ops.SUM)

    def maximum(self, part: T) -> T:
        return self._reduce(part, self.ops.MAX)

    def once(self, function: Callable[..., T], *args: Any) -> T:
        result: Any = None
        if self.rank == 0:
            try:
                result = function(*args)
            except Exception as error:
                result = _portable(error, 0)
        result = self._broadcast(result)
        if isinstance(result, Exception):
            raise result
        return cast(T, result)

    def _children(self) -> list[int]:
        """In a binomial tree rooted at 0; the parent of p is p without its lowest set bit."""
        span = self.rank & -self.rank or self.size
        steps = (2**level for level in range(self.size.bit_length()))
        return [self.rank + s for s in steps if s < span and self.rank + s < self.size]

    def householder_r(self, a: Array) -> Array:
        r = native.householder_r(a)
        for child in self._children():
            r = native.householder_r(np.concatenate([r, self._receive(child)]))
        if self.rank:
            self._send(r, self.rank & (self.rank - 1))
        return cast(Array, self._broadcast(r))

    def householder_qr(self, a: Array) -> tuple[Array, Array]:
        """TSQR: R factors merge up the tree, and small Qs come back down."""
        q, r = native.householder_qr(a)
        merges = []
        for child in self._children():
            mine = len(r)
            merged, r = native.householder_qr(np.concatenate([r, self._receive(child)]))
            merges.append((child, merged[:mine], merged[mine:]))
        if self.rank:
            parent = self.rank & (self.rank - 1)
            self._send(r, parent)
            mixing = self._receive(parent)
        else:
            mixing = np.eye(len(r), dtype=a.dtype)
        for child, upper, lower in reversed(merges):
            self._send(matmul(lower, mixing), child)
            mixing = matmul(upper, mixing)
        return matmul(q, mixing), self._broadcast(r)
