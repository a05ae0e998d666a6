"""Copies of finite trains and operators in TeNPy's containers."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._base.optional import require
from .._base.types import Array
from .._rounding.norms.norm import norm
from .._tensors.expression import Expression
from .._tensors.operator import Operator
from .._tensors.train import TensorTrain
from .._tensors.tt_operator import TTOperator, formed


def _order(site: Any) -> Array:
    """The site's index of each state, in the order that they have without charges."""
    if not hasattr(site, "sites"):
        return np.argsort(site.perm)
    # A grouped site sorts its states by charge, and keeps no permutation for that.
    order, parts = [], [_order(part) for part in site.sites]
    for states in itertools.product(*parts):
        names = [_name(*pair) for pair in zip(site.sites, states, strict=True)]
        if None in names and site.charges != "same":
            raise ValueError(
                "x has a grouped site with changed charges, whose states have no labels"
            )
        if None in names:
            order.append(site.leg.map_incoming_flat(states))
        else:
            order.append(site.state_labels[" ".join(map("{}_{}".format, names, site.labels))])
    return np.array(order)


def _name(site: Any, state: int) -> str | None:
    return next((name for name, index in site.state_labels.items() if index == state), None)


def _end(index: int | None, size: int, name: str) -> list[int]:
    if index is None and size > 1:
        raise ValueError(f"x has an outer bond of size {size}, but no {name} to say where it ends")
    return [index or 0]


def _array(tensor: Any, labels: list[str], site: Any) -> Array:
    """In the order of the states that the site has without charges."""
    array, order = tensor.transpose(labels).to_ndarray(), _order(site)
    return np.array(array[:, order] if len(labels) == 3 else array[:, order][:, :, order])


def from_tenpy(x: Any) -> TensorTrain | TTOperator:
    """From a finite ``MPS``, with its ``norm``, or a finite ``MPO`` with ``IdL`` and ``IdR``.

    Charges are dropped, and each mode gets the order of states that ``conserve=None`` has. A
    grouped site is one mode, in which the first of its sites varies slowest.

    Examples
    --------
    >>> import krptt
    >>> from krptt import interop
    >>> psi = interop.to_tenpy(krptt.TensorTrain.ones([2] * 4))  # doctest: +SKIP
    >>> interop.from_tenpy(psi).shape  # doctest: +SKIP
    (2, 2, 2, 2)
    """
    tenpy = require("tenpy", "physics-tenpy")
    if not isinstance(x, tenpy.MPS | tenpy.MPO):
        raise TypeError(f"x must be a tenpy MPS or MPO, got {type(x).__name__}")
    if x.bc != "finite":
        raise ValueError(f"x must be finite, but its boundary condition is {x.bc!r}")
    sites = list(enumerate(x.sites))
    if isinstance(x, tenpy.MPS):
        if x.get_B(0, None).rank != 3:
            raise ValueError("x must have one physical leg per site, as a purification has not")
        form = None if None in x.form else "B"
        cores = [_array(x.get_B(k, form), ["vL", "p", "vR"], site) for k, site in sites]
        return float(x.norm) * TensorTrain(cores)
    if all(index is None for index in (*x.IdL, *x.IdR)):  # TeNPy cannot contract it either
        raise ValueError("x has neither IdL nor IdR to say where it ends: pass them to the MPO")
    cores = [_array(x.get_W(k), ["wL", "p", "p*", "wR"], site) for k, site in sites]
    cores[0] = cores[0][_end(x.get_IdL(0), len(cores[0]), "IdL")]
    cores[-1] = cores[-1][..., _end(x.get_IdR(x.L - 1), cores[-1].shape[3], "IdR")]
    A = TTOperator(cores)
    return formed(A + A.H, "x", "conversion") if x.explicit_plus_hc else A


def to_tenpy(x: Expression | Operator, sites: Sequence[Any] | None = None) -> Any:
    """To a finite ``MPS`` in canonical form, with its ``norm``, or to an ``MPO``.

    `sites` are TeNPy's, without charges. By default each mode gets a bare ``Site``.

    Examples
    --------
    >>> import krptt
    >>> krptt.interop.to_tenpy(krptt.TensorTrain.ones([2] * 4)).norm  # doctest: +SKIP
    4.0
    """
    tenpy, stored = require("tenpy", "physics-tenpy"), formed(x, "x", "conversion")
    arrays = tenpy.linalg.np_conserved
    shapes = [core.shape[1:-1] for core in stored.cores]
    if any(shape[0] != shape[-1] for shape in shapes):
        raise ValueError("x must be square on every mode, as TeNPy's operators are")
    bare = (tenpy.Site(arrays.LegCharge.from_trivial(shape[0])) for shape in shapes)
    sites = list(bare if sites is None else sites)
    if [site.dim for site in sites] != [shape[0] for shape in shapes]:
        raise ValueError("sites must have the mode sizes of x")
    if any(site.leg.chinfo.qnumber for site in sites):
        raise ValueError("sites must have no charges: make them with conserve=None")
    dtype, options = np.promote_types(stored.dtype, "d"), {"unit_cell_width": len(sites)}
    if isinstance(stored, TTOperator):
        tensors = []
        for core, site in zip(stored.cores, sites, strict=True):
            left, right = map(arrays.LegCharge.from_trivial, (len(core), core.shape[3]))
            legs = [left, site.leg, site.leg.conj(), right.conj()]
            tensors.append(
                arrays.Array.from_ndarray(
                    core.astype(dtype), legs, cutoff=0.0, labels=["wL", "p", "p*", "wR"]
                )
            )
        nowhere = [None] * len(sites)
        return tenpy.MPO(
            sites, tensors, "finite", [0, *nowhere], [*nowhere, 0], mps_unit_cell_width=len(sites)
        )
    if not 0 < (size := norm(stored)) < np.inf:
        raise ValueError(f"x must have a positive, finite norm for TeNPy, got {size}")
    unit = (stored.astype(dtype) / size).orthogonalize(0)
    psi = tenpy.MPS.from_Bflat(sites, [core.swapaxes(0, 1) for core in unit.cores], **options)
    psi.norm = size
    return psi
