"""What NumPy's functions do with a train or an operator: the right thing, or a TypeError."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Iterable
from typing import Any, NoReturn

import numpy as np

from ..._base.validate import is_scalar
from . import late
from .tree import Node

# NumPy turns `scalar * x` into a call of its ufunc: these lead back to the methods.
BINARY = {"add": "add", "subtract": "sub", "multiply": "mul", "divide": "truediv", "power": "pow"}
UNARY: dict[str, Callable[[Any], Any]] = {
    "negative": operator.neg,
    "positive": operator.pos,
    "conjugate": lambda x: x.conj(),
    "square": lambda x: x * x,
}
# These read nothing but the dtype.
BY_DTYPE = {"iscomplexobj", "isrealobj", "result_type", "common_type", "can_cast"}
OF_TRAINS: dict[str, Any] = {
    "shape": lambda a: a.shape,
    "ndim": lambda a: a.ndim,
    "size": lambda a, axis=None: math.prod(a.shape) if axis is None else a.shape[axis],
    "real": lambda val: val.real,
    "imag": lambda val: val.imag,
    "sum": lambda a, axis=None: a.sum(axis),
    "mean": lambda a, axis=None: a.mean(axis),
    "transpose": lambda a, axes=None: a.evaluate().transpose(axes),
    "concatenate": lambda arrays, axis=0: late.concatenate(arrays, axis),
}
# By name and number of arguments.
OF_OPERATORS: dict[tuple[str, int], Any] = {
    ("transpose", 1): operator.attrgetter("T"),
    ("matrix_power", 2): operator.pow,
}
INSTEAD = {"norm": "krptt.norm"} | dict.fromkeys(["vdot", "dot", "inner"], "krptt.vdot")


def _is_container(value: object) -> bool:
    return isinstance(value, np.ndarray) and value.dtype == object


def _has_foreign(kinds: Iterable[type], protocol: str) -> bool:
    """Whether another library's array is among the operands. It may know what to do with ours."""
    ours = None, getattr(np.ndarray, protocol), getattr(NumpyProtocol, protocol)
    return any(getattr(kind, protocol, None) not in ours for kind in kinds)


def _boxed(value: Any) -> Any:
    if not isinstance(value, NumpyProtocol):
        return value
    box = np.empty((), object)
    box[()] = value
    return box


class NumpyProtocol(Node):
    """Without it NumPy would take the object for one number, and often return nonsense."""

    __slots__ = ()
    _is_tensor = True  # an operator's `ndim` counts modes, so NumPy's would mislead

    def _refuse(self, name: str, is_entrywise: bool = False) -> NoReturn:
        ours = INSTEAD.get(name, "krptt's own functions")
        if is_entrywise and self._is_tensor:
            ours = f"krptt.entrywise(numpy.{name}, ...)"
        raise TypeError(
            f"unsupported operand for numpy.{name}: a {type(self).__name__} is no array. "
            f"Use {ours}, or call to_dense() first"
        )

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        name = ufunc.__name__
        if _has_foreign(map(type, (*inputs, *options.get("out", ()))), "__array_ufunc__"):
            return NotImplemented
        if method == "__call__" and not options:
            if name in ("equal", "not_equal"):  # as in a search through a list
                if any(map(_is_container, inputs)):
                    return ufunc(*map(_boxed, inputs))
                if any(map(is_scalar, inputs)):
                    return name == "not_equal"
            known = all(is_scalar(v) or isinstance(v, NumpyProtocol) for v in inputs)
            known &= self._is_tensor or name not in ("square", "power")  # these are entrywise
            if known and name in UNARY:
                return UNARY[name](self)
            if known and name in BINARY:
                first, second = inputs
                pair = (
                    (f"__{BINARY[name]}__", second)
                    if first is self
                    else (f"__r{BINARY[name]}__", first)
                )
                result = getattr(self, pair[0], lambda _: NotImplemented)(pair[1])
                if result is not NotImplemented:
                    return result
        self._refuse(name, method == "__call__" and ufunc.signature is None)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        name = function.__name__
        if _has_foreign(types, "__array_function__"):
            return NotImplemented
        scales = name == "dot" and len(args) == 2 and any(map(is_scalar, args))
        if name in BY_DTYPE:
            return function._implementation(*args, **options)
        if scales or any(map(_is_container, args)):  # then it is meant as one element
            return function._implementation(*map(_boxed, args), **options)
        is_plain = len(args) + len(options) <= 2 and set(options) <= {"a", "val", "axis", "axes"}
        if self._is_tensor and name in OF_TRAINS and is_plain:
            return OF_TRAINS[name](*args, **options)
        if not self._is_tensor and (name, len(args)) in OF_OPERATORS and not options:
            return OF_OPERATORS[name, len(args)](*args)
        self._refuse(name)
