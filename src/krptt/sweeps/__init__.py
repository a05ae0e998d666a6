"""What a solver that works core by core is made of. krptt's own solvers are built on it."""

from ._expansion import BondExpansion
from ._projected import ProjectedOperator, ProjectedTrain
from ._residual import ProjectedResidual
from ._tangent import tangent_projection
from ._train import CanonicalTrain

__all__ = [
    "BondExpansion",
    "CanonicalTrain",
    "ProjectedOperator",
    "ProjectedResidual",
    "ProjectedTrain",
    "tangent_projection",
]
