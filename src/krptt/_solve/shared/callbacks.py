"""Callbacks, as `scipy.optimize.minimize` has them."""

from __future__ import annotations

import contextlib
import inspect
from collections.abc import Callable

from ..._base.cached import cached_property

Callback = Callable[..., object]


class IntermediateResult:
    """What a callback gets: `x` and `rank`, and `residual`, `values` or `t` as they apply."""

    def __init__(self, iterate: Callable[[], object], **figures: object) -> None:
        self._iterate = iterate
        vars(self).update(figures)

    @cached_property
    def x(self) -> object:
        """It is formed at the first use, which may come after the solver has returned."""
        return self._iterate()

    def __repr__(self) -> str:
        figures = (f"{name}={value}" for name, value in vars(self).items() if name != "_iterate")
        return f"IntermediateResult({', '.join(figures)})"


class Reporter:
    """It calls the user's callback, and lets a `StopIteration` pass on to the solver."""

    def __init__(self, callback: Callback | None) -> None:
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be callable, got {type(callback).__name__}")
        self.callback, self.parameter = callback, None
        with contextlib.suppress(TypeError, ValueError):  # a built-in may have no signature
            parameters = dict(inspect.signature(callback).parameters) if callback else {}
            if list(parameters) == ["intermediate_result"]:
                self.parameter = parameters["intermediate_result"]

    def __call__(self, number: float, record: Callable[[], IntermediateResult] | None) -> None:
        """`record` must save what later steps would change. Without it, only a number is due."""
        if self.callback is None:
            return
        if self.parameter is None:
            self.callback(number)
        elif record and self.parameter.kind is self.parameter.KEYWORD_ONLY:
            self.callback(intermediate_result=record())
        elif record:
            self.callback(record())
