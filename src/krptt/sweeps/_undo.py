"""Changes of a `CanonicalTrain` that happen whole or not at all."""

from __future__ import annotations

from typing import Any


class UndoOnError:
    """Puts psi back as it was if the block raises, as it does on Ctrl-C.

    The block may change the cores in ``range(first, last)``, and those from there to the window.
    It must replace the centre, and not write to it. Only those cores are listed, so that the cost
    is free of d.
    """

    __slots__ = ("ends", "psi", "saved", "sizes")

    def __init__(self, psi: Any, first: int, last: int) -> None:
        window = psi._window
        left, right = window.sides
        before, behind = min(first, len(left)), min(window.ndim - last, len(right))
        self.psi, self.ends = psi, (before, behind)
        self.saved = window, vars(window).copy(), left[before:], right[behind:], psi.exponent
        self.sizes = slice(first, last), psi._shape[first:last]

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: object, traceback: object) -> None:
        if kind is None:
            return
        (window, attributes, *tails, exponent), psi = self.saved, self.psi
        for bases, end, tail in zip(attributes["sides"], self.ends, tails, strict=True):
            bases[end:] = tail
        psi._shape[self.sizes[0]] = self.sizes[1]
        window.__dict__, psi._window, psi.exponent = attributes, window, exponent


def around_the_window(psi: Any) -> UndoOnError:
    """For a change of the window and of the nearest core on each side."""
    window = psi._window
    return UndoOnError(psi, max(window.start - 1, 0), min(window.stop + 1, window.ndim))
