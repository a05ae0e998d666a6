"""quimb's 2-D boundary contraction from end to end, with its own methods and with ours."""

import argparse
from functools import partial

import quimb.tensor as qtn
from threadpoolctl import threadpool_limits

from krptt.interop import quimb_compress

from ..tools.report import print_table
from ..tools.timing import race


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=8)
    parser.add_argument("--bond", type=int, default=4)
    parser.add_argument("--max-bond", type=int, default=48)
    parser.add_argument("--repeats", type=int, default=3)
    given = parser.parse_args()
    threadpool_limits(1)
    peps = qtn.PEPS.rand(given.side, given.side, given.bond, dist="uniform", loc=-0.4, seed=0)
    contract = partial(peps.make_norm().contract_boundary, cutoff=0.0, layer_tags=None)
    closer = contract(max_bond=2 * given.max_bond, method=quimb_compress)
    methods = {f"`{name}`": name for name in ("sdc", "sdcr", "src", "zipup")}
    methods["`quimb_compress`"] = quimb_compress
    calls = {k: partial(contract, max_bond=given.max_bond, method=m) for k, m in methods.items()}
    calls["`zipup`, by layers"] = partial(calls["`zipup`"], layer_tags=("KET", "BRA"))
    race(calls, 1)  # quimb compiles and finds its contraction orders on first use
    rows = [
        [label, f"{seconds:.2f}", f"{abs(value / closer - 1):.1e}"]
        for label, (seconds, value) in race(calls, given.repeats).items()
    ]
    print_table(["method", "s", "distance from the value at twice the rank"], rows, "in-quimb")


if __name__ == "__main__":
    main()
