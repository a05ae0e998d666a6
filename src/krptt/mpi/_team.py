"""The sweep's collective operations over an MPI communicator."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import itertools
import pickle
from collections import Counter
from collections.abc import Callable, Collection, Sequence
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
# Marks an error that every process is raising.
AGREED = "_krptt_is_everywhere"

Parts = tuple[slice, ...]  # of a mode, one for each process


def consecutive(counts: Sequence[int]) -> Parts:
    return tuple(itertools.starmap(slice, itertools.pairwise([0, *itertools.accumulate(counts)])))


def even_parts(size: int, count: int) -> Parts:
    return consecutive([size // count + (p < size % count) for p in range(count)])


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
            plain: Exception = pickle.loads(pickle.dumps(kind(f"{error} (on process {rank})")))
            return plain
    return error


def _by_value(item: Any) -> Any:
    """Equal numbers, such as 0.0 and −0.0, get equal texts."""
    if isinstance(item, list | tuple):
        return [_by_value(part) for part in item]
    return item + 0 if isinstance(item, float | complex) else item


def _packed(views: list[Array], peers: list[int]) -> tuple[list[Any], dict[int, Array]]:
    """An empty buffer with its counts, as MPI takes it, and its part for each peer's view."""
    counts = [view.size if p in peers else 0 for p, view in enumerate(views)]
    buffer, parts = np.empty(sum(counts), views[0].dtype), consecutive(counts)
    return [buffer, counts], {p: buffer[parts[p]].reshape(views[p].shape) for p in peers}


class MPITeam(Team):
    """Process p holds the indices ``parts[k][p]`` of mode k."""

    is_distributed = True

    def __init__(self, comm: Any) -> None:
        self.given, self.comm, self.ops = comm, _private(comm), _mpi()
        self.size, self.rank = self.comm.size, self.comm.rank
        self.shape: tuple[int, ...] = ()
        self.parts: tuple[Parts, ...] = ()
        # A mode that an operator has resized is split as before, once it has its old size again.
        self.earlier: dict[tuple[int, int], Parts] = {}
        # This process's operations and their payloads, for the cost model.
        self.calls: Counter[str] = Counter()
        self.bytes: Counter[str] = Counter()

    def __eq__(self, other: object) -> bool:
        is_alike = isinstance(other, MPITeam) and self.comm == other.comm
        return is_alike and (self.shape, self.parts) == (other.shape, other.parts)  # type: ignore[attr-defined]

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

    def _all_to_all(self, outgoing: list[Array], incoming: list[Array], longest: int) -> None:
        """One view for each process. No process moves more than `longest` bytes."""
        incoming[self.rank][...] = outgoing[self.rank]
        peers = [p for p in range(self.size) if p != self.rank]
        # Each peer's part of a round is rounded up to whole numbers.
        item = outgoing[0].itemsize
        rounds = -(-longest // max(MESSAGE_BYTES - len(peers) * item, item)) if peers else 0
        sources: list[Any] = outgoing
        targets: list[Any] = incoming
        if rounds > 1:  # a short mode has too few rows to go round
            sources, targets = ([view.flat for view in views] for views in (outgoing, incoming))
        for turn in range(rounds):
            sent, received = ([view[turn::rounds] for view in vs] for vs in (sources, targets))
            (source, packed), (target, unpacked) = _packed(sent, peers), _packed(received, peers)
            for p in peers:
                packed[p][...] = sent[p]
            self.comm.Alltoallv(source, target)
            self._count("all-to-all", source[0].nbytes)
            for p in peers:
                targets[p][turn::rounds] = unpacked[p]

    def to_columns(self, mode: int, rows: Array) -> Array:
        size, shares = self.shape[mode], even_parts(rows.shape[1], self.size)
        columns = np.empty((size, rows[:, shares[self.rank]].shape[1]), rows.dtype)
        incoming = [columns[part] for part in self.parts[mode]]
        self._all_to_all(
            [rows[:, s] for s in shares], incoming, size * rows.shape[1] * rows.itemsize
        )
        return columns

    def to_rows(self, mode: int, columns: Array, count: int) -> Array:
        rows = np.empty((len(columns[self.share(mode)]), count), columns.dtype)
        incoming = [rows[:, share] for share in even_parts(count, self.size)]
        outgoing = [columns[part] for part in self.parts[mode]]
        self._all_to_all(outgoing, incoming, len(columns) * count * rows.itemsize)
        return rows

    def share(self, mode: int) -> slice:
        return self.parts[mode][self.rank]

    def held(self, shape: Sequence[int]) -> tuple[int, ...]:
        return tuple(len(range(size)[self.share(k)]) for k, size in enumerate(shape))

    def split(self, shape: Sequence[int], parts: Sequence[Parts]) -> MPITeam:
        """The same processes, with another train."""
        if (tuple(shape), tuple(parts)) == (self.shape, self.parts):
            return self
        team = object.__new__(MPITeam)
        team.__dict__.update(self.__dict__, shape=tuple(shape), parts=tuple(parts), earlier={})
        return team

    def resized(self, shape: Sequence[int], cyclic: Collection[int] = ()) -> Team:
        if tuple(shape) == self.shape and not cyclic:
            return self
        known = self.earlier | dict(zip(enumerate(self.shape), self.parts, strict=True))
        turns = tuple(slice(p, None, self.size) for p in range(self.size))
        parts = [
            turns if k in cyclic or old == turns else known.get((k, n)) or even_parts(n, self.size)
            for k, (n, old) in enumerate(zip(shape, self.parts, strict=True))
        ]
        team = self.split(shape, parts)
        team.earlier = known
        return team

    def summing(self, modes: Collection[int]) -> Team:
        shape = [1 if k in modes else size for k, size in enumerate(self.shape)]
        whole = (slice(0, 1),) * self.size
        return self.split(shape, [whole if k in modes else p for k, p in enumerate(self.parts)])

    def of_modes(self, modes: Sequence[int]) -> Team:
        return self.split([self.shape[k] for k in modes], [self.parts[k] for k in modes])

    def mirrored(self) -> Team:
        return self.split(self.shape[::-1], self.parts[::-1])

    def whole_shape(self, cores: Sequence[Array]) -> tuple[int, ...]:
        return self.shape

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
            if hasattr(error, AGREED):  # by a vote inside `function`, which stood for this one
                raise
            failure = _portable(error, self.rank)
        votes = np.array([self.rank if failure else -1, digest, -digest], np.int64)
        culprit, highest, lowest = self.maximum(votes).tolist()
        if culprit < 0 and highest == -lowest:
            return cast(T, result)
        differing = ValueError("the arguments differ between processes; all must pass the same")
        agreed = differing if culprit < 0 else self._broadcast(failure, culprit)
        setattr(agreed, AGREED, True)
        raise agreed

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
