"""`round` as one of quimb's methods for compressing a one-dimensional network."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from .._base import validate
from .._base.optional import require
from .._base.types import Array, Seed
from .._contraction.scaling import fits_one_core
from .._kernels import native
from .._rounding.front.round import checked_request
from .._rounding.front.staging import round_in_stages
from .._tensors.nodes.expression import Expression
from .._tensors.operators.tt_operator import TTOperator
from .._tensors.trains.train import TensorTrain

Names = list[str]
RELATIVE = ("rel", "rsum1", "rsum2")


def _components(nodes: Iterable[int], links: Iterable[Sequence[int]]) -> dict[int, int]:
    """For each node, one that stands for all that it is linked to."""
    parents = {node: node for node in nodes}

    def root(node: int) -> int:
        while parents[node] != node:
            parents[node] = parents[parents[node]]
            node = parents[node]
        return node

    for first, second in links:
        parents[root(first)] = root(second)
    return {node: root(node) for node in parents}


class _Chain:
    """A network whose tensors each belong to one site."""

    def __init__(self, tn: Any, site_tags: Sequence[str]) -> None:
        self.tn, self.length = tn, len(site_tags)
        self.sites = {tid: k for k, tag in enumerate(site_tags) for tid in tn.tag_map.get(tag, ())}
        if len(set(self.sites.values())) < self.length or len(self.sites) < tn.num_tensors:
            raise ValueError("site_tags must name every tensor of tn, and each at least one")
        self.links = {name: tuple(tids) for name, tids in tn.ind_map.items() if len(tids) == 2}
        spans = {name: abs(self.sites[a] - self.sites[b]) for name, (a, b) in self.links.items()}
        self.bonds = {name: span for name, span in spans.items() if span}

    def is_ring(self) -> bool:
        """A gate on the two ends is no ring: nothing else along the chain joins its halves."""
        wraps = [name for name, span in self.bonds.items() if span == self.length - 1 > 1]
        layers = _components(self.sites, (self.links[n] for n in self.bonds if n not in wraps))
        return any(len({layers[tid] for tid in self.links[name]}) == 1 for name in wraps)

    def layers(self) -> list[list[int]]:
        """The tensors of the state, which has the largest bonds, and of each operator on it."""
        strands = _components(self.sites, (self.links[name] for name in self.bonds))
        weights = dict.fromkeys(strands.values(), 0)
        for name in self.bonds:
            weights[strands[self.links[name][0]]] += self.tn.ind_size(name)
        pairs = {(strands[a], strands[b]) for a, b in self.links.values()}
        pairs |= {pair[::-1] for pair in pairs}
        levels, rest = [{max(weights, key=weights.__getitem__)}], set(weights)
        while levels[-1]:
            rest -= levels[-1]
            levels.append({b for a, b in pairs if a in levels[-1] and b in rest})
        levels[0] |= rest  # those that touch nothing
        return [[tid for tid in self.sites if strands[tid] in level] for level in levels[:-1]]

    def size(self, names: Names) -> int:
        return math.prod(map(self.tn.ind_size, names))

    def core(
        self, tids: list[int], left: Names, inputs: Names, optimize: Any
    ) -> tuple[Array, Names, Names]:
        """One layer's core (r, out, in, r') at a site, its outputs, and its bonds on the right."""
        tensors = [self.tn.tensor_map[tid] for tid in tids]
        every = [name for tensor in tensors for name in tensor.inds]
        names = [name for name in every if every.count(name) == 1 and name not in left]
        right = [name for name in names if name in self.bonds]
        taken = [name for name in inputs if name in names]
        made = [name for name in names if name not in right and name not in taken]
        order = [*left, *made, *taken, *right]
        core: Array = np.ones((), np.float32)
        if tensors:
            contract = require("quimb.tensor", "quimb").tensor_contract
            whole = contract(*tensors, output_inds=order, optimize=optimize, preserve_tensor=True)
            core = np.asarray(whole.data)
        # The inputs that this layer leaves alone pass through an identity.
        passed = [name for name in inputs if name not in taken]
        core = core.reshape(self.size(left), self.size(made), 1, self.size(taken), 1, -1)
        if passed:
            core = core * np.eye(self.size(passed), dtype=core.dtype)[:, None, :, None]
        core = core.reshape(len(core), -1, *map(self.tn.ind_size, taken + passed), core.shape[-1])
        core = core.transpose(0, 1, *(2 + (taken + passed).index(name) for name in inputs), -1)
        return core.reshape(*core.shape[:2], self.size(inputs), -1), made + passed, right

    def expression(self, optimize: Any) -> tuple[Expression, list[Names], Names]:
        """The lazy product of the layers, the names in each mode, and a name for each bond."""
        x: Any = None
        modes: list[Names] = [[] for _ in range(self.length)]
        bonds = [require("quimb.tensor", "quimb").rand_uuid() for _ in modes]
        for layer in self.layers():
            groups: list[list[int]] = [[] for _ in modes]
            for tid in layer:
                groups[self.sites[tid]].append(tid)
            cores, names = [], Names()
            for k, tids in enumerate(groups):
                core, modes[k], names = self.core(tids, names, modes[k], optimize)
                cores.append(core)
                bonds[k] = names[0] if names and x is None else bonds[k]
            x = TensorTrain(core[:, :, 0] for core in cores) if x is None else TTOperator(cores) @ x
        return x, modes, bonds[:-1]


def _check(tn: Any, qtn: Any) -> None:
    if not isinstance(tn, qtn.TensorNetwork):
        raise TypeError(f"tn must be one quimb TensorNetwork, got {type(tn).__name__}")
    for tensor in tn:
        if not isinstance(tensor.data, np.ndarray):
            kind = type(tensor.data)
            raise TypeError(f"tn must hold NumPy arrays, got {kind.__module__}.{kind.__name__}")


def quimb_compress(
    tn: Any,
    max_bond: int | None = None,
    cutoff: float = 1e-10,
    site_tags: Sequence[Any] | None = None,
    *,
    normalize: bool = False,
    canonize: bool = True,
    cutoff_mode: str = "rsum2",
    permute_arrays: bool | str = True,
    optimize: Any = "auto-hq",
    sweep_reverse: bool = False,
    equalize_norms: bool | float = False,
    inplace: bool = False,
    seed: Seed = None,
    **options: Any,
) -> Any:
    """Compress a quimb network by `round`: pass this function as quimb's ``method=``.

    The arguments are those of ``quimb.tensor.tensor_network_1d_compress``, and the result is as
    from its method ``"direct"``: one tensor per site, with the same tags and outer indices, and
    orthonormal towards the first site, or the last with `sweep_reverse`. Layers of operators on
    the state are never multiplied out. As in quimb, a `max_bond` that binds gives no warning.

    Parameters
    ----------
    tn : quimb.tensor.TensorNetwork
        An open chain of NumPy arrays.
    cutoff, cutoff_mode
        With ``"rsum2"`` or ``"sum2"``, the squared error is at most `cutoff` times the number of
        bonds. Any other mode is left to a sweep of quimb's over the result at `max_bond`.
    canonize : bool
        It has no effect: no method here needs a canonical input.
    seed : int, numpy.random.Generator or None
        As `rng` in `round`.
    **options
        Further options of ``"direct"``, such as ``renorm``. They act on each of its cuts, so the
        whole compression is then left to it.

    Examples
    --------
    >>> from krptt import interop
    >>> import quimb.tensor as qtn  # doctest: +SKIP
    >>> psi = qtn.MPS_rand_state(10, bond_dim=8, seed=0)  # doctest: +SKIP
    >>> interop.quimb_compress(psi, max_bond=4).max_bond()  # doctest: +SKIP
    4
    """
    qtn, tools = require("quimb.tensor", "quimb"), require("quimb.tensor.tn1d.compress", "quimb")
    _check(tn, qtn)
    is_negative = isinstance(cutoff, numbers.Real) and cutoff < 0  # quimb's way to say none
    cutoff = validate.tolerance(0.0 if is_negative else cutoff or 0.0, "cutoff")
    cap = None if max_bond in (None, -1) else validate.integer(max_bond, "max_bond", 1)
    given, rng = tuple(tn.site_tags if site_tags is None else site_tags), validate.generator(seed)
    options = {key: value for key, value in options.items() if value not in (None, {}, False)}
    is_ours = cutoff_mode in ("rsum2", "sum2")

    work = tn.copy()
    # `round` leaves the norm in the last core, so that one is quimb's first.
    tags, untag = tools.parse_site_tag_groups(work, given[:: 1 if sweep_reverse else -1])
    if getattr(tn, "cyclic", False) or _Chain(work, tags).is_ring():
        raise ValueError("tn has periodic boundaries, but a train is an open chain")
    # With `equalize_norms`, an absolute cutoff acts on tensors that quimb's sweep has rescaled.
    if options or (equalize_norms and cutoff and cutoff_mode not in RELATIVE):
        return tools.tensor_network_1d_compress_direct(
            tn, cap, cutoff, given, normalize, canonize, cutoff_mode, permute_arrays, optimize,
            sweep_reverse, equalize_norms, inplace=inplace, **options,
        )  # fmt: skip
    chain = _Chain(tools.enforce_1d_like(work, site_tags=tags, inplace=True), tags)
    x, modes, bonds = chain.expression(optimize)
    error = math.sqrt(cutoff * (x.ndim - 1)) if is_ours else 0.0
    rtol, atol = (min(error, 0.999) or None, 0.0) if cutoff_mode == "rsum2" else (None, error)
    y = round_in_stages(x, checked_request(x.ndim, rtol, atol, cap, False), None, rng).y
    cores, exponent = y._canonical(x.ndim - 1)
    if (normalize or equalize_norms) and (is_ours or cutoff_mode in RELATIVE):
        exponent += native.normalize(cores[-1])  # so that quimb can square it
    elif fits_one_core(exponent, y.dtype):
        native.multiply_by_power(cores[-1], exponent)
        exponent = 0

    tensors = []
    for k, (core, names) in enumerate(zip(cores, modes, strict=True)):
        left, right = bonds[max(k - 1, 0) : k], bonds[k : k + 1]
        shape = *core.shape[: len(left)], *map(work.ind_size, names), *core.shape[2:][: len(right)]
        every = (tag for tensor in work.select_tensors(tags[k]) for tag in tensor.tags)
        tensors.append(qtn.Tensor(core.reshape(shape), (*left, *names, *right), every))
    result = tn if inplace else tn.copy()
    result.remove_all_tensors()
    result.add(tensors[:: 1 if sweep_reverse else -1], virtual=True)
    result.exponent += exponent * math.log10(2)
    if not is_ours:
        tools.tensor_network_1d_compress_direct(
            result, cap, cutoff, tags[::-1], cutoff_mode=cutoff_mode, permute_arrays=False,
            inplace=True,
        )  # fmt: skip
    if normalize:
        center = result[tags[-1]].data.copy()
        native.normalize(center)
        result[tags[-1]].modify(data=center / (math.sqrt(native.sum_squares(center)) or 1))
        result.exponent = 0.0
    elif equalize_norms is True:
        result.equalize_norms_()
    elif equalize_norms:
        result.strip_exponent(result[tags[-1]], equalize_norms)
    untag(result)
    tools.possibly_permute_(result, permute_arrays)
    return result
