"""From a window of dense cores to trains and to plain data, and back."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._base.types import Array
from ..._contraction.cores.canonical import times_left, times_right
from ..._contraction.cores.window import LEFT, RIGHT, Basis, Window
from ..._tensors.nodes.operator import Operator
from ..._tensors.trains.train import TensorTrain


def train_of(cores: list[Array]) -> TensorTrain:
    return TensorTrain(cores)


def dense_copy(window: Window) -> Window:
    return window.copy()


def prepared(window: Window, A: Operator, first: int) -> Operator:
    return A


def segment(window: Window, first: int, last: int) -> TensorTrain:
    left, right = window.sides[LEFT][first:], window.sides[RIGHT][window.ndim - last :][::-1]
    cores = [*(basis.core for basis in left), window.center[0], *(basis.core.T for basis in right)]
    head, tail = (np.eye(n, dtype=window.center.dtype) for n in (len(cores[0]), cores[-1].shape[2]))
    return TensorTrain([head[None], *cores, tail[:, :, None]])


def put_back(window: Window, y: TensorTrain, first: int, last: int) -> int:
    del window.sides[LEFT][first:], window.sides[RIGHT][window.ndim - last :]
    found, exponent = y._canonical(0)
    head, *cores, tail = (core.astype(window.center.dtype, copy=False) for core in found)
    cores[0] = times_left(head[0], cores[0])
    cores[-1] = times_right(cores[-1], tail[:, :, 0])
    window.place(cores)
    return exponent


def plain_data(window: Window) -> dict[str, Any]:
    sides = [[basis.core for basis in side] for side in window.sides]
    return {"sides": sides, "center": window.center, "last_side": window.last_side}


def from_plain_data(data: dict[str, Any]) -> Window:
    window, (left, right) = Window([data["center"][0]]), data["sides"]
    window.sides, window.last_side = ([*map(Basis, left)], [*map(Basis, right)]), data["last_side"]
    window.center = np.array(data["center"], order="C")
    window.ndim = len(left) + len(right) + window.center.ndim - 3
    return window
