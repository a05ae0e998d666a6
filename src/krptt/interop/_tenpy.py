"""Copies of finite trains and operators in TeNPy's containers."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from .._base import validate
from .._base.optional import require
from .._base.types import Array, Integer
from .._contraction.scaling import absorb
from .._rounding.norms.norm import norm
from .._tensors.forming.entries import formed
from .._tensors.lowering.operator_blocks import stored_blocks
from .._tensors.nodes.expression import Expression
from .._tensors.nodes.operator import Operator
from .._tensors.operators.tt_operator import TTOperator
from .._tensors.trains.charges import checked_symmetry
from .._tensors.trains.train import TensorTrain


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


def _charges(sites: Sequence[Any]) -> tuple[list[Array], list[int]]:
    """The arguments of `with_charges`. TeNPy's modulus for U(1) is 1."""
    modes = [(site.leg.to_qflat() * site.leg.qconj)[_order(site)] for site in sites]
    modulo = [0 if n == 1 else n for n in sites[0].leg.chinfo.mod.tolist()]
    return [mode[:, 0] for mode in modes] if len(modulo) == 1 else modes, modulo


def from_tenpy(x: Any, *, charges: bool = False) -> TensorTrain | TTOperator:
    """From a finite ``MPS``, with its ``norm``, or a finite ``MPO`` with ``IdL`` and ``IdR``.

    Each mode gets the order of states that ``conserve=None`` has. A grouped site is one mode, in
    which the first of its sites varies slowest. With `charges`, an ``MPS`` keeps those of its
    sites. An operator needs none, for krptt finds its blocks.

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
        train = float(x.norm) * TensorTrain(cores)
        if not (charges and x.chinfo.qnumber):
            return train
        modes, modulo = _charges(x.sites)
        return train.with_charges(modes, modulo=modulo)
    if all(index is None for index in (*x.IdL, *x.IdR)):  # TeNPy cannot contract it either
        raise ValueError("x has neither IdL nor IdR to say where it ends: pass them to the MPO")
    cores = [_array(x.get_W(k), ["wL", "p", "p*", "wR"], site) for k, site in sites]
    cores[0] = cores[0][_end(x.get_IdL(0), len(cores[0]), "IdL")]
    cores[-1] = cores[-1][..., _end(x.get_IdR(x.L - 1), cores[-1].shape[3], "IdR")]
    A = TTOperator(cores)
    return formed(A + A.H, "x", "conversion") if x.explicit_plus_hc else A


def _bare_sites(tenpy: Any, x: TensorTrain | TTOperator, shape: tuple[int, ...]) -> list[Any]:
    arrays = tenpy.linalg.np_conserved
    if isinstance(x, TTOperator) or not (charges := x.charges):
        return [tenpy.Site(arrays.LegCharge.from_trivial(size)) for size in shape]
    info = arrays.ChargeInfo([n or 1 for n in np.atleast_1d(charges.modulo).tolist()])
    modes = (mode.reshape(len(mode), -1) for mode in charges.modes)
    return [tenpy.Site(arrays.LegCharge.from_qflat(info, mode)) for mode in modes]


def _tensors(
    tenpy: Any, cores: Iterable[Array], bonds: Sequence[Array], sites: list[Any]
) -> list[Any]:
    """`bonds` has the charges on the left of each index."""
    arrays, info, tensors = tenpy.linalg.np_conserved, sites[0].leg.chinfo, []
    rows = (info.make_valid(bond.reshape(len(bond), info.qnumber)) for bond in bonds)
    legs = [arrays.LegCharge.from_qflat(info, charges).bunch()[1] for charges in rows]
    for core, site, left, right in zip(cores, sites, legs, legs[1:], strict=False):
        order = np.argsort(_order(site))
        if core.ndim == 3:
            values, middle, labels = core[:, order], [site.leg], ["vL", "p", "vR"]
        else:
            values, middle = core[:, order][:, :, order], [site.leg, site.leg.conj()]
            labels = ["wL", "p", "p*", "wR"]
        tensors.append(
            arrays.Array.from_ndarray(
                values.astype(np.promote_types(core.dtype, "d")),
                [left, *middle, right.conj()],
                qtotal=info.make_valid(),
                cutoff=0.0,
                labels=labels,
            )
        )
    return tensors


def _in_blocks(A: TTOperator, sites: list[Any]) -> tuple[list[Array], list[Array]]:
    """Cores in a gauge in which each bond index has a charge, and those charges."""
    symmetry = checked_symmetry(*_charges(sites), A.input_shape)
    if not (found := stored_blocks(A, symmetry, A.dtype)):
        raise ValueError("x does not conserve the charges of sites: make them with conserve=None")
    cores = [mode.to_dense(n) for mode, n in zip(found.modes, A.input_shape, strict=True)]
    absorb(cores, found.exponent, 0)
    bonds = [symmetry.group.array(shifts) for shifts in ([0], *(m.after for m in found.modes))]
    return [core if A.dtype.kind == "c" else core.real for core in cores], bonds


def to_tenpy(
    x: Expression | Operator,
    sites: Sequence[Any] | None = None,
    *,
    unit_cell_width: Integer | None = None,
) -> Any:
    """To a finite ``MPS`` in canonical form, with its ``norm``, or to an ``MPO``.

    `sites` are TeNPy's. If they have charges, x must conserve those or lie in one sector of them.
    By default each mode gets a bare ``Site``, with the charges of x. `unit_cell_width` is that of
    TeNPy's lattice, ``lat.mps_unit_cell_width``; by default the number of modes, as for a chain.

    Examples
    --------
    >>> import krptt
    >>> round(krptt.interop.to_tenpy(krptt.TensorTrain.ones([2] * 4)).norm, 9)  # doctest: +SKIP
    4.0
    """
    tenpy, stored = require("tenpy", "physics-tenpy"), formed(x, "x", "conversion")
    shape = stored.shape if isinstance(stored, TensorTrain) else stored.input_shape
    if isinstance(stored, TTOperator) and stored.output_shape != shape:
        raise ValueError("x must be square on every mode, as TeNPy's operators are")
    sites = _bare_sites(tenpy, stored, shape) if sites is None else list(sites)
    if tuple(site.dim for site in sites) != shape:
        raise ValueError("sites must have the mode sizes of x")
    has_charges, count = bool(sites[0].leg.chinfo.qnumber), len(sites)
    given = count if unit_cell_width is None else unit_cell_width
    if count % (width := validate.integer(given, "unit_cell_width")):
        raise ValueError(f"unit_cell_width must divide the {count} modes of x, got {width}")
    if isinstance(stored, TTOperator):
        plain = stored.cores, [np.empty((rank, 0), int) for rank in stored.ranks]
        blocks, labels = _in_blocks(stored, sites) if has_charges else plain
        tensors = _tensors(tenpy, blocks, labels, sites)
        ends = [0, *[None] * count]
        return tenpy.MPO(sites, tensors, "finite", ends, ends[::-1], mps_unit_cell_width=width)
    if not 0 < (size := norm(stored)) < np.inf:
        raise ValueError(f"x must have a positive, finite norm for TeNPy, got {size}")
    if has_charges:
        modes, modulo = _charges(sites)
        try:
            stored = stored.with_charges(modes, modulo=modulo)
        except ValueError as error:
            raise ValueError(f"{error}, or make sites with conserve=None") from None
    unit = (stored.astype(np.promote_types(stored.dtype, "d")) / size).orthogonalize(0)
    charges = unit.charges if has_charges else None
    bonds = charges.bonds if charges else [np.empty((rank, 0), int) for rank in unit.ranks]
    values = [np.full(rank, rank**-0.5) for rank in unit.ranks]  # placeholders
    psi = tenpy.MPS(sites, _tensors(tenpy, unit.cores, bonds, sites), values, unit_cell_width=width)
    if count > 1:
        psi.canonical_form()
    psi.norm = size
    return psi
