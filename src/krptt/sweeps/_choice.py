"""The one place that chooses between dense cores and blocks."""

from __future__ import annotations

from typing import Any

from .._base.types import Array
from .._contraction.blocks.core import BlockCore
from .._contraction.blocks.window import BlockWindow
from .._contraction.cores import window as dense
from . import _blocks, _dense
from ._backend import Backend, Window
from ._blocks.environments import BlockOperatorEnvironments
from ._dense.environments import DenseOperatorEnvironments

DENSE: Backend[dense.Window, DenseOperatorEnvironments, Array] = _dense
BLOCKS: Backend[BlockWindow, BlockOperatorEnvironments, BlockCore] = _blocks

# Each backend takes only its own windows and environments, which a type cannot say.
Chosen = Backend[Any, Any, Any]


def backend_of(window: Window) -> Chosen:
    """The choice follows the window, so it changes as soon as a train drops its charges."""
    return BLOCKS if isinstance(window, BlockWindow) else DENSE


def window_from(data: dict[str, Any]) -> Window:
    """The inverse of `Backend.plain_data`."""
    return (BLOCKS if "modulo" in data else DENSE).from_plain_data(data)
