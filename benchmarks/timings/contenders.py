"""Each workload as krptt and the other libraries would run it."""

from functools import partial

import numpy as np
import quimb.tensor as qtn
import seemps.state
import teneva
import tntorch
import torch
import torchtt

import krptt
from krptt import interop

from ..inputs import workloads

RTOL = 1e-4
OURS = "krptt"


def tolerance_peers(x):
    """Each library's rounding at RTOL, as (call, converter of the result)."""
    cores, cutoff = [core.copy() for core in x.cores], RTOL**2 / (x.ndim - 1)
    in_torchtt, in_tntorch = interop.to_torchtt(x), interop.to_tntorch(x)
    quimb, see = quimb_state(x), interop.to_seemps(x)
    strategy = seemps.state.DEFAULT_STRATEGY.replace(tolerance=cutoff)
    lossless = seemps.state.NO_TRUNCATION

    def round_tntorch():
        result = tntorch.Tensor(list(in_tntorch.cores))
        result.round_tt(RTOL, algorithm="eig")
        return result

    def round_quimb():
        result = quimb.copy()
        result.compress(cutoff=cutoff, cutoff_mode="rsum2")
        return result

    def round_seemps():
        canonical = seemps.state.CanonicalMPS(see, center=0, strategy=lossless)
        return canonical.recenter(x.ndim - 1, strategy)

    return {
        "torchTT `round`": (lambda: in_torchtt.round(RTOL), interop.from_torchtt),
        "tntorch `round_tt`, eig": (round_tntorch, interop.from_tntorch),
        "teneva `truncate`": (lambda: teneva.truncate(cores, RTOL), krptt.TensorTrain),
        "quimb `compress`": (round_quimb, interop.from_quimb),
        "SeeMPS `recenter`": (round_seemps, interop.from_seemps),
    }


def ours(x, **options):
    return lambda: krptt.round(x, rng=0, **options), lambda result: result


def quimb_state(x):
    """With each core as (l, p, r) in memory, which quimb contracts fastest."""
    cores = [x.cores[0][0], *x.cores[1:-1], x.cores[-1][:, :, 0]]
    state = qtn.MatrixProductState(cores, shape="lpr")
    for tensor, core, k in zip(state, cores, range(x.ndim), strict=True):
        bonds = [state.bond(j, j + 1) if 0 <= j < x.ndim - 1 else None for j in (k - 1, k)]
        tensor.modify(data=core.copy(), inds=[*filter(None, [bonds[0], f"k{k}", bonds[1]])])
    return state


def quimb_product(product):
    return quimb_state(product.operand).gate_with_op_lazy(interop.to_quimb(product.operator))


def quimb_compress(network, method, max_bond, cutoff=0.0, **options):
    def call():
        return qtn.tensor_network_1d_compress(
            network, max_bond=max_bond, cutoff=cutoff, method=method, **options
        )

    return call, interop.from_quimb


def rounding_case(x, rank):
    fixed = {
        "quimb `src`": quimb_compress(quimb_state(x), "src", rank),
        "quimb `sdcr`": quimb_compress(quimb_state(x), "sdcr", rank),
        OURS: ours(x, max_rank=rank),
    }
    told = {
        f"quimb `{method}`": quimb_compress(quimb_state(x), method, rank)
        for method in ("sdcr", "src", "src-oversample")
    }
    groups = {RTOL: tolerance_peers(x) | told | {OURS: ours(x, rtol=RTOL)}}
    groups[f"to rank {rank}"] = fixed
    return groups, lambda y: krptt.norm(x - y) / krptt.norm(x)


def product_case():
    operator, state = workloads.mpo_and_state()
    product = operator @ state
    network = quimb_product(product)
    group = {
        "quimb `src`": quimb_compress(network, "src", 50),
        "quimb `sdcr`": quimb_compress(network, "sdcr", 50),
        "krptt `KRP(oversample=0)`": ours(product, max_rank=50, method=krptt.KRP(oversample=0)),
    }
    # Orthogonalising rank 2500 takes too long. A much better approximation stands in for it.
    best = krptt.round(product, max_rank=100, method=krptt.KRP(oversample=0), rng=1)
    return {"to rank 50": group}, lambda y: krptt.norm(best - y) / krptt.norm(best)


def chain_case(name):
    """quimb is told the rank that krptt finds, which is more than its users know."""
    build, goal = workloads.ROUNDING[name]
    rtol = goal["rtol"]
    product = build()
    network = quimb_product(product)
    best = krptt.round(product, rtol=rtol / 100, rng=0)
    rank = max(krptt.round(product, rtol=rtol, rng=0).ranks)
    group = {
        "quimb `fit`, 2 sweeps": quimb_compress(network, "fit", rank, max_iterations=2),
        "quimb `src-oversample`": quimb_compress(network, "src-oversample", rank),
        "quimb `sdc`": quimb_compress(network, "sdc", rank),
        "quimb `sdcr`": quimb_compress(network, "sdcr", rank),
        "quimb `zipup`": quimb_compress(network, "zipup", rank),
        OURS: ours(product, rtol=rtol),
    }
    return {rtol: group}, lambda y: krptt.norm(best - y) / krptt.norm(best)


def capped_case(name):
    """The errors differ from method to method, so read each time beside its error."""
    build, goal = workloads.ROUNDING[name]
    product, rank = build(), goal["max_rank"]
    network, best = quimb_product(product), krptt.round(product, max_rank=2 * rank, rng=0)
    methods = "sdc", "sdcr", "src-oversample", "zipup"
    group = {f"quimb `{method}`": quimb_compress(network, method, rank) for method in methods}
    group[OURS] = ours(product, **goal)
    return {f"to rank {rank}": group}, lambda y: krptt.norm(best - y) / krptt.norm(best)


def sum_case():
    """The peers that round a formed train get it for free."""
    build, goal = workloads.ROUNDING["state-sum"]
    rtol = goal["rtol"]
    total = build()
    formed, rank = total.evaluate(), max(krptt.round(total, rtol=rtol, rng=0).ranks)
    terms = [quimb_state(term._scaled(weight).evaluate()) for weight, term in total.terms]
    group = {
        "quimb `fit`, 2 sweeps": quimb_compress(terms, "fit", rank, max_iterations=2),
        "quimb `src-oversample`": quimb_compress(quimb_state(formed), "src-oversample", rank),
        "quimb `sdcr`": quimb_compress(quimb_state(formed), "sdcr", rank),
        "SeeMPS `recenter`": tolerance_peers(formed)["SeeMPS `recenter`"],
        OURS: ours(total, rtol=rtol),
    }
    return {rtol: group}, lambda y: krptt.norm(formed - y) / krptt.norm(formed)


def field_case(name):
    build, goal = workloads.ROUNDING[name]
    rtol, product = goal["rtol"], build()
    factors = [interop.to_torchtt(factor) for factor in product._children]
    exact = np.multiply(*(factor.to_dense() for factor in product._children))
    theirs = partial(torchtt.dmrg_hadamard, *factors, eps=rtol), interop.from_torchtt
    group = {"torchTT `dmrg_hadamard`": theirs, OURS: ours(product, rtol=rtol)}
    return {rtol: group}, lambda y: np.linalg.norm(y.to_dense() - exact) / np.linalg.norm(exact)


def dense_case():
    axis = np.linspace(-1, 1, 256) ** 2
    array = 1 / np.sqrt(0.01 + axis[:, None, None] + axis[:, None] + axis)
    tensor, absolute = torch.from_numpy(array), RTOL * np.linalg.norm(array) / np.sqrt(2)
    group = {
        "teneva `svd`": (partial(teneva.svd, array, absolute), krptt.TensorTrain),
        "tntorch, eig": (
            partial(tntorch.Tensor, tensor, eps=RTOL, algorithm="eig"),
            interop.from_tntorch,
        ),
        "torchTT": (partial(torchtt.TT, tensor, eps=RTOL), interop.from_torchtt),
        OURS: (partial(krptt.TensorTrain.from_dense, array, rtol=RTOL), lambda result: result),
    }
    return {RTOL: group}, lambda y: np.linalg.norm(y.to_dense() - array) / np.linalg.norm(array)


# What each case is, and how to build its contenders. The last of each group is krptt.
CASES = {
    "step": ("Trotter step, 40 spins", partial(capped_case, "step")),
    "step-small": ("Trotter step with an rtol too", partial(capped_case, "step-small")),
    "boundary": ("row of a 2-D network", partial(capped_case, "boundary")),
    "chain-capped": ("H @ psi, 40 Heisenberg spins", partial(capped_case, "chain-capped")),
    "chain-tight": ("H @ psi, 40 Heisenberg spins", partial(chain_case, "chain-tight")),
    "chain-loose": ("H @ psi, 40 Heisenberg spins", partial(chain_case, "chain-loose")),
    "long-range": ("H @ psi, long-range couplings", partial(chain_case, "long-range")),
    "state-sum": ("sum of 8 spin states", sum_case),
    "field-product": ("u * v, smooth fields", partial(field_case, "field-product")),
    "rough-tight": ("u * v, rough fields", partial(field_case, "rough-tight")),
    "rough-loose": ("u * v, rough fields", partial(field_case, "rough-loose")),
    "W1": ("stored train of rank 100", lambda: rounding_case(*workloads.w1())),
    "W2": ("stored train of rank 320", lambda: rounding_case(*workloads.w2())),
    "rank-16": (
        "small train of rank 16",
        lambda: rounding_case(workloads.ROUNDING["rank-16"][0](), 8),
    ),
    "dense": ("from_dense, 256³ array", dense_case),
    "random-product": ("random MPO @ MPS, 100 qubits", product_case),
}
