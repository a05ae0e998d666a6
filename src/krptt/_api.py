"""What the solvers use of the layers below them: public names, and `remembered`."""

from ._rounding.front.round import round
from ._rounding.norms.norm import estimate_norm, log_norm, norm
from ._rounding.norms.overlap import log_vdot, vdot
from ._tensors.forming.memo import remembered
from ._tensors.nodes.expression import Expression
from ._tensors.nodes.operator import Operator
from ._tensors.operators.kronecker import KroneckerOperator
from ._tensors.operators.tt_operator import TTOperator
from ._tensors.trains.combinations import linear_combination
from ._tensors.trains.train import TensorTrain

__all__ = [
    "Expression",
    "KroneckerOperator",
    "Operator",
    "TTOperator",
    "TensorTrain",
    "estimate_norm",
    "linear_combination",
    "log_norm",
    "log_vdot",
    "norm",
    "remembered",
    "round",
    "vdot",
]
