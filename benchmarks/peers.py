"""krptt beside other libraries, interleaved in one run. Needs the `peers` extra."""

import argparse
import time
import warnings

import quimb.tensor as qtn
import seemps.state
import teneva
import torch
from threadpoolctl import threadpool_limits

import krptt
from krptt import interop

from . import workloads
from .timing import print_table, race

RTOL = 1e-4


def tolerance_peers(x):
    """Each library's rounding at RTOL, as (call, converter of the result)."""
    cores, cutoff = [core.copy() for core in x.cores], RTOL**2 / (x.ndim - 1)
    torchtt, tntorch = interop.to_torchtt(x), interop.to_tntorch(x)
    quimb, see = interop.to_quimb(x), interop.to_seemps(x)
    strategy = seemps.state.DEFAULT_STRATEGY.replace(tolerance=cutoff)
    lossless = seemps.state.NO_TRUNCATION

    def round_tntorch():
        result = type(tntorch)(list(tntorch.cores))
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
        "torchTT `round`": (lambda: torchtt.round(RTOL), interop.from_torchtt),
        "tntorch `round_tt`, eig": (round_tntorch, interop.from_tntorch),
        "teneva `truncate`": (lambda: teneva.truncate(cores, RTOL), krptt.TensorTrain),
        "quimb `compress`": (round_quimb, interop.from_quimb),
        "SeeMPS `recenter`": (round_seemps, interop.from_seemps),
    }


def ours(x, **options):
    return lambda: krptt.round(x, rng=0, **options), lambda result: result


def quimb_src(network, rank):
    def call():
        return qtn.tensor_network_1d_compress(network, max_bond=rank, cutoff=0.0, method="src")

    return call, interop.from_quimb


def rounding_case(x, rank):
    fixed = {
        "quimb `src`": quimb_src(interop.to_quimb(x), rank),
        "krptt `KRP(oversample=0)`": ours(x, max_rank=rank, method=krptt.KRP(oversample=0)),
    }
    adaptive = {f'krptt `"{m}"`': ours(x, rtol=RTOL, method=m) for m in ("svd", "krp", "auto")}
    groups = {f"rank {rank}": fixed, "rtol 1e-4": tolerance_peers(x) | adaptive}
    return groups, lambda y: krptt.norm(x - y) / krptt.norm(x)


def product_case():
    operator, state = workloads.mpo_and_state()
    product = operator @ state
    network = interop.to_quimb(state).gate_with_op_lazy(interop.to_quimb(operator))
    group = {
        "quimb `src`": quimb_src(network, 50),
        "krptt `KRP(oversample=0)`": ours(product, max_rank=50, method=krptt.KRP(oversample=0)),
        'krptt `"auto"`': ours(product, max_rank=50),
    }
    # Orthogonalising rank 2500 takes too long. A much better approximation stands in for it.
    best = krptt.round(product, max_rank=100, method=krptt.KRP(oversample=0), rng=1)
    return {"rank 50": group}, lambda y: krptt.norm(best - y) / krptt.norm(best)


CASES = {
    "W1": lambda: rounding_case(*workloads.w1()),
    "W2": lambda: rounding_case(*workloads.w2()),
    "small": lambda: rounding_case(*workloads.small()),
    "small-flat": lambda: rounding_case(krptt.TensorTrain.random([2] * 20, 16, rng=0), 8),
    "product": product_case,
}


def compare(name, repeats):
    groups, error_of = CASES[name]()
    for goal, group in groups.items():
        calls = {(label, t): call for label, (call, _) in group.items() for t in (1, 2)}
        for call, _ in group.values():
            call()  # some compile on first use
        timings = race(calls, repeats, before=lambda key: use_threads(key[1]), least=0.1)
        fastest_peer = {
            t: min(timings[label, t].seconds for label in group if not label.startswith("krptt"))
            for t in (1, 2)
        }
        rows = []
        for label, (_, convert) in group.items():
            result = convert(timings[label, 1].result)
            row = [label, f"{error_of(result):.1e}", max(result.ranks)]
            for t in (1, 2):
                seconds = timings[label, t].seconds
                row += [f"{1e3 * seconds:.{1 if seconds < 0.1 else 0}f}"]
                row += [f"{fastest_peer[t] / seconds:.2f}"]
            rows.append(row)
        header = [f"{name}, {goal}", "error", "rank", "ms, 1 thread", "speed-up"]
        print_table([*header, "ms, 2 threads", "speed-up"], rows)


def use_threads(count):
    threadpool_limits(count)
    torch.set_num_threads(count)
    time.sleep(0.15)  # the previous library's threads spin for a while after its last call


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES), help=", ".join(CASES))
    parser.add_argument("--repeats", type=int, default=5)
    arguments = parser.parse_args()
    warnings.filterwarnings("ignore", module="torchtt")
    for name in arguments.cases:
        compare(name, arguments.repeats)


if __name__ == "__main__":
    main()
