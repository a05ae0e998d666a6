"""What a `CanonicalTrain` holds, and what its projections follow."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from .._base import validate
from ._backend import Window
from ._choice import Chosen, backend_of


class TrainState:
    """The train is 2**`exponent` times the window.

    `modes_token` is replaced whenever a mode comes or goes, so projections see that they are stale.
    """

    __slots__ = ("exponent", "modes_token", "shape", "window")

    def __init__(
        self, window: Window, shape: tuple[int, ...], exponent: int, token: object
    ) -> None:
        self.become(window, shape, exponent, token)

    def become(self, window: Window, shape: tuple[int, ...], exponent: int, token: object) -> None:
        """It takes one statement, so an interrupt cannot leave it half done."""
        self.window, self.shape, self.exponent, self.modes_token = window, shape, exponent, token

    @property
    def backend(self) -> Chosen:
        return backend_of(self.window)

    def drop_charges(self) -> bool:
        """Tells whether there were any."""
        if has_charges := self.window.kind_of_charges is not None:
            self.window = self.backend.dense_copy(self.window)
        return has_charges

    def checked_exponent(self) -> int:
        """Users may assign the exponent."""
        return validate.integer(self.exponent, "exponent", None)

    def require_modes(self, token: object, projection: str) -> None:
        if token is not self.modes_token:
            raise ValueError(
                f"the modes of psi have changed since this {projection} was made: make a new one"
            )

    def require_one(self, action: str) -> None:
        if (count := len(self.window.center)) > 1:
            raise ValueError(f"{action} takes one train, but local has {count} columns")

    def side_to_widen(self) -> int:
        window = self.window
        if window.start != window.stop or not window.sides[window.last_side]:
            raise ValueError(
                "the window must just have left a mode, as by focus(k, k); "
                f"it is {range(window.start, window.stop)}"
            )
        return window.last_side

    def while_unmoved(self) -> Callable[[], bool]:
        """A function that tells whether the window still has the space that it has now."""
        center, where = self.window.center, _position(self.window)
        # Every move makes a new centre, so mostly the first test decides.
        return lambda: self.window.center is center or _position(self.window) == where

    def undo_near_the_window(self) -> UndoOnError:
        """For a change of the window and of the nearest core on each side."""
        window = self.window
        return UndoOnError(self, max(window.start - 1, 0), min(window.stop + 1, window.ndim))


def _position(window: Window) -> tuple[object, ...]:
    """It changes whenever the space of the window's vectors does."""
    left, right = window.sides
    return left[-1:], right[-1:], window.center.shape[1:], window.total


class UndoOnError:
    """Puts the train back as it was if the `with` statement raises, as it does on Ctrl-C.

    The statement may change the cores in ``range(first, last)``, and those from there to the
    window. It must replace the centre, and not write to it. Only those cores are saved, so the
    cost does not depend on d.
    """

    __slots__ = ("ends", "fields", "saved", "state", "tails")

    def __init__(self, state: TrainState, first: int, last: int) -> None:
        window = state.window
        left, right = window.sides
        before, behind = min(first, len(left)), min(window.ndim - last, len(right))
        self.state, self.ends, self.tails = state, (before, behind), (left[before:], right[behind:])
        self.saved = window, state.shape, state.exponent, state.modes_token
        self.fields = vars(window).copy()

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: object, traceback: object) -> None:
        if kind is None:
            return
        for bases, end, tail in zip(self.fields["sides"], self.ends, self.tails, strict=True):
            bases[end:] = tail
        self.saved[0].__dict__ = self.fields
        self.state.become(*self.saved)


def without(fields: dict[str, Any], *names: str) -> dict[str, Any]:
    """For pickles, which leave out private objects and keep what a subclass has added."""
    return {name: value for name, value in fields.items() if name not in names}
