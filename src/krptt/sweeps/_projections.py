"""Environments that follow a train: they are made anew when its dtype or its charges change."""

from __future__ import annotations

from typing import Any, Generic, TypeVar

import numpy as np

from .._base import validate
from .._base.precision import complex_if_needed
from .._base.types import Array, DType
from .._kernels.native import in_units, normalize
from .._tensors.nodes.expression import Expression
from .._tensors.nodes.operator import Operator
from ._backend import OperatorEnvironments, TrainEnvironments
from ._shared.lowering import OperatorForms, swept_form
from ._shared.noise import NoiseStock
from ._state import TrainState

E = TypeVar("E")


class Projection(Generic[E]):
    owner: str  # the public class, for error messages
    subject: str  # what it projects

    def __init__(self, state: TrainState, shape: tuple[int, ...], modes_token: object) -> None:
        self.state, self.shape, self.modes_token = state, shape, modes_token
        self.forget()

    def forget(self) -> None:
        self.seen: object = None  # what the train was like at the last call
        self.made_for: object = None

    def dtype(self) -> DType:
        """That of the environments, for the dtype that the train has now."""
        raise NotImplementedError

    def made(self) -> E:
        raise NotImplementedError

    def current(self) -> E:
        """The environments for the train as it is now."""
        if self.looks() != self.seen:
            state = self.state
            state.require_modes(self.modes_token, self.owner)
            action = f"project {self.subject} on psi, which now has"
            validate.check_shapes(self.shape, state.shape, action)
            if (self.dtype(), state.window.kind_of_charges) != self.made_for:
                self.forget()  # so that an interrupt leaves no stale environments in use
                self.environments = self.made()
                self.made_for = self.dtype(), state.window.kind_of_charges
            self.seen = self.looks()
        return self.environments

    def looks(self) -> object:
        """Its items are mostly the same objects as before, and those compare at once."""
        state = self.state
        return (
            state.window.center.dtype,
            state.window.kind_of_charges,
            state.shape,
            state.modes_token,
        )


class OperatorProjection(Projection[OperatorEnvironments[Any]]):
    owner, subject = "ProjectedOperator", "A"

    def __init__(
        self, A: Operator, state: TrainState, shape: tuple[int, ...], modes_token: object
    ) -> None:
        super().__init__(state, shape, modes_token)
        swept = swept_form(A, shape, complex_if_needed(state.window.center.dtype, A.dtype))
        self.forms = OperatorForms(A, swept, shape)
        self.noise: NoiseStock | None = None

    def keep_sketches(self, noise: NoiseStock) -> None:
        """From now on, each environment has the sketch that an expansion needs."""
        self.noise = noise
        self.forget()

    def dtype(self) -> DType:
        return complex_if_needed(self.state.window.center.dtype, self.forms.swept.dtype)

    def made(self) -> OperatorEnvironments[Any]:
        """If the operator does not conserve the charges, the train drops them."""
        state = self.state
        found: OperatorEnvironments[Any] | None = state.backend.operator_environments(
            state.window, self.forms, self.dtype(), self.noise
        )
        if found is None:
            state.drop_charges()
            return self.made()
        return found


class TrainProjection(Projection[TrainEnvironments[Any]]):
    owner, subject = "ProjectedTrain", "b"

    def __init__(self, b: Expression, state: TrainState, modes_token: object) -> None:
        super().__init__(state, b.shape, modes_token)
        self.b = b

    def dtype(self) -> DType:
        return np.promote_types(self.b.dtype, self.state.window.center.dtype)

    def made(self) -> TrainEnvironments[Any]:
        return self.state.backend.train_environments(self.state.window, self.b, self.dtype())

    def like_local(self, values: Array, exponent: int) -> Array:
        """2**`exponent` times `values`, in the precision and the units of ``psi.local``."""
        exponent += normalize(values) - self.state.checked_exponent()
        if values.dtype != (dtype := self.state.window.center.dtype):
            with np.errstate(under="ignore"):
                values = values.astype(complex_if_needed(dtype, values.dtype))
        return in_units(values, exponent, "b, over 2**psi.exponent,")
