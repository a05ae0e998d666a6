"""Copies of trains and operators in other libraries' containers."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .._base.optional import require
from .._base.types import Array
from .._tensors.forming.entries import formed
from .._tensors.nodes.expression import Expression
from .._tensors.nodes.operator import Operator
from .._tensors.operators.tt_operator import TTOperator
from .._tensors.trains.combinations import from_log
from .._tensors.trains.train import TensorTrain


def _copy(array: Any) -> Array:
    if hasattr(array, "detach"):  # a torch tensor
        array = array.detach().cpu().resolve_conj().resolve_neg().numpy()
    return np.array(array, order="C")


def _wrap(cores: list[Array]) -> TensorTrain | TTOperator:
    return TTOperator(cores) if cores and cores[0].ndim == 4 else TensorTrain(cores)


def _cores_of(x: object) -> list[Array]:
    return [core.copy() for core in formed(x, "x", "conversion").cores]


def _expect(x: object, *kinds: type) -> None:
    if not isinstance(x, kinds):
        names = " or ".join(f"{kind.__module__.split('.')[0]} {kind.__name__}" for kind in kinds)
        raise TypeError(f"x must be a {names}, got {type(x).__name__}")


def from_quimb(x: Any) -> TensorTrain | TTOperator:
    """From an open ``MatrixProductState`` or ``MatrixProductOperator``, with its ``exponent``.

    An operator's upper indices become the output.

    Examples
    --------
    >>> import krptt
    >>> from krptt import interop
    >>> theirs = interop.to_quimb(krptt.TensorTrain.ones([2] * 4))  # doctest: +SKIP
    >>> interop.from_quimb(theirs).shape  # doctest: +SKIP
    (2, 2, 2, 2)
    """
    qtn = require("quimb.tensor", "quimb")
    _expect(x, qtn.MatrixProductState, qtn.MatrixProductOperator)
    if x.cyclic:
        raise ValueError("x has periodic boundaries, but a train is an open chain")
    if x.num_tensors != x.L:
        raise ValueError(f"x must have one tensor per site, got {x.num_tensors} for {x.L} sites")
    is_operator = isinstance(x, qtn.MatrixProductOperator)
    # quimb reorders axes freely, so only the index names can be trusted.
    bonds = [[], *(list(x[k].bonds(x[k + 1])) for k in range(x.L - 1)), []]
    cores = []
    for k in range(x.L):
        modes = [x.upper_ind(k), x.lower_ind(k)] if is_operator else [x.site_ind(k)]
        array = _copy(x[k].transpose(*bonds[k], *modes, *bonds[k + 1]).data)
        left = math.prod(map(x.ind_size, bonds[k]))
        cores.append(array.reshape(left, *map(x.ind_size, modes), -1))
    if exponent := float(x.exponent):
        merged = TensorTrain([core.reshape(len(core), -1, core.shape[-1]) for core in cores])
        scaled = from_log(merged, exponent * math.log(10)).evaluate().cores
        cores = [new.reshape(old.shape) for new, old in zip(scaled, cores, strict=True)]
    return _wrap(cores)


def to_quimb(x: Expression | Operator) -> Any:
    """To a ``MatrixProductState`` or ``MatrixProductOperator``.

    Examples
    --------
    >>> import krptt
    >>> from krptt import interop
    >>> theirs = interop.to_quimb(krptt.TensorTrain.ones([2] * 4))  # doctest: +SKIP
    >>> type(theirs).__name__  # doctest: +SKIP
    'MatrixProductState'
    """
    qtn = require("quimb.tensor", "quimb")
    cores = [np.moveaxis(core, -1, 1) for core in _cores_of(x)]
    cores[-1] = cores[-1][:, 0]
    cores[0] = cores[0][0]
    cores = [np.ascontiguousarray(core) for core in cores]
    if isinstance(x, Operator):
        return qtn.MatrixProductOperator(cores, shape="lrud")
    return qtn.MatrixProductState(cores, shape="lrp")


def from_torchtt(x: Any) -> TensorTrain | TTOperator:
    """From a ``torchtt.TT``, tensor or matrix. Gradients are dropped.

    Examples
    --------
    >>> import krptt
    >>> from krptt import interop
    >>> theirs = interop.to_torchtt(krptt.TensorTrain.ones([2] * 4))  # doctest: +SKIP
    >>> interop.from_torchtt(theirs).shape  # doctest: +SKIP
    (2, 2, 2, 2)
    """
    _expect(x, require("torchtt", "torchtt").TT)
    return _wrap([_copy(core) for core in x.cores])


def to_torchtt(x: Expression | Operator) -> Any:
    """To a ``torchtt.TT`` on the CPU.

    Examples
    --------
    >>> import krptt
    >>> from krptt import interop
    >>> theirs = interop.to_torchtt(krptt.TensorTrain.ones([2] * 4))  # doctest: +SKIP
    >>> type(theirs).__name__  # doctest: +SKIP
    'TT'
    """
    torchtt, torch = require("torchtt", "torchtt"), require("torch", "torch")
    return torchtt.TT([torch.from_numpy(core) for core in _cores_of(x)])


def from_tntorch(x: Any) -> TensorTrain:
    """From a ``tntorch.Tensor``, with any Tucker factors and CP cores multiplied out.

    Examples
    --------
    >>> import krptt
    >>> from krptt import interop
    >>> theirs = interop.to_tntorch(krptt.TensorTrain.ones([2] * 4))  # doctest: +SKIP
    >>> interop.from_tntorch(theirs).shape  # doctest: +SKIP
    (2, 2, 2, 2)
    """
    _expect(x, require("tntorch", "tntorch").Tensor)
    if x.batch:
        raise ValueError("x is a batch of tensors; convert them one at a time")
    cores = []
    for stored, tucker in zip(x.cores, x.Us, strict=True):
        core = _copy(stored)
        if tucker is not None:
            core = _copy(tucker) @ core
        if core.ndim == 2:  # a CP factor (n, r): every slice is diagonal
            core = core[None] * np.eye(core.shape[1], dtype=core.dtype)[:, None, :]
        cores.append(core)
    # tntorch sums over outer ranks above 1.
    cores[0] = cores[0].sum(axis=0, keepdims=True)
    cores[-1] = cores[-1].sum(axis=2, keepdims=True)
    return TensorTrain(cores)


def to_tntorch(x: Expression) -> Any:
    """To a ``tntorch.Tensor`` on the CPU.

    Examples
    --------
    >>> import krptt
    >>> from krptt import interop
    >>> theirs = interop.to_tntorch(krptt.TensorTrain.ones([2] * 4))  # doctest: +SKIP
    >>> type(theirs).__name__  # doctest: +SKIP
    'Tensor'
    """
    if isinstance(x, Operator):
        raise TypeError("x must be a TensorTrain: a tntorch.Tensor cannot hold an operator")
    tntorch, torch = require("tntorch", "tntorch"), require("torch", "torch")
    return tntorch.Tensor([torch.from_numpy(core) for core in _cores_of(x)])


def from_tensorly(x: Any) -> TensorTrain | TTOperator:
    """From a ``TTTensor`` or a ``TTMatrix`` of the active TensorLy back end.

    Examples
    --------
    >>> import krptt
    >>> from krptt import interop
    >>> theirs = interop.to_tensorly(krptt.TensorTrain.ones([2] * 4))  # doctest: +SKIP
    >>> interop.from_tensorly(theirs).shape  # doctest: +SKIP
    (2, 2, 2, 2)
    """
    tensorly = require("tensorly", "tensorly")
    _expect(x, tensorly.tt_tensor.TTTensor, tensorly.tt_matrix.TTMatrix)
    return _wrap(
        [_copy(core if hasattr(core, "detach") else tensorly.to_numpy(core)) for core in x.factors]
    )


def to_tensorly(x: Expression | Operator) -> Any:
    """To a ``TTTensor`` or a ``TTMatrix`` of the active TensorLy back end.

    Examples
    --------
    >>> import krptt
    >>> from krptt import interop
    >>> theirs = interop.to_tensorly(krptt.TensorTrain.ones([2] * 4))  # doctest: +SKIP
    >>> type(theirs).__name__  # doctest: +SKIP
    'TTTensor'
    """
    tensorly = require("tensorly", "tensorly")
    kind = tensorly.tt_matrix.TTMatrix if isinstance(x, Operator) else tensorly.tt_tensor.TTTensor
    return kind([tensorly.tensor(core) for core in _cores_of(x)])


def from_seemps(x: Any) -> TensorTrain | TTOperator:
    """From a SeeMPS ``MPS`` or ``MPO``.

    Examples
    --------
    >>> import krptt
    >>> from krptt import interop
    >>> theirs = interop.to_seemps(krptt.TensorTrain.ones([2] * 4))  # doctest: +SKIP
    >>> interop.from_seemps(theirs).shape  # doctest: +SKIP
    (2, 2, 2, 2)
    """
    _expect(x, require("seemps.state", "seemps").MPS, require("seemps.operators", "seemps").MPO)
    return _wrap([_copy(core) for core in x])


def to_seemps(x: Expression | Operator) -> Any:
    """To a SeeMPS ``MPS`` or ``MPO``, in double precision, which its kernels need.

    Examples
    --------
    >>> import krptt
    >>> from krptt import interop
    >>> theirs = interop.to_seemps(krptt.TensorTrain.ones([2] * 4))  # doctest: +SKIP
    >>> type(theirs).__name__  # doctest: +SKIP
    'MPS'
    """
    cores = [core.astype(np.promote_types(core.dtype, np.float64)) for core in _cores_of(x)]
    if isinstance(x, Operator):
        return require("seemps.operators", "seemps").MPO(cores)
    return require("seemps.state", "seemps").MPS(cores)
