"""The size of a result over that with one threshold for all bonds, which is close to the best.

Exits with status 1 if it is above 1.05 on any workload.
"""

import sys

import krptt

from .. import reference as ref
from ..inputs.workloads import ROUNDING
from ..tools.report import print_table

NAMES = "chain-tight", "chain-loose", "long-range", "state-sum", "field-product", "influence"


def row(name, x, rtol):
    # The reference cannot form these products, so it starts from a far closer rounding.
    best = ref.size(ref.round_one_threshold(krptt.round(x, rtol=rtol / 300, rng=1).cores, rtol))
    if name == "from_dense":
        y, info = krptt.TensorTrain.from_dense(x.to_dense(), rtol=rtol, full_output=True)
    else:
        y, info = krptt.round(x, rtol=rtol, rng=0, full_output=True)
    error = krptt.norm(x - y) / krptt.norm(x) / rtol
    return [f"`{name}`", info.method, f"{error:.2f}", f"{ref.size(y.cores) / best:.2f}"]


def main():
    rows = [row(name, ROUNDING[name][0](), ROUNDING[name][1]["rtol"]) for name in NAMES]
    rows.append(row("from_dense", ROUNDING["field-product"][0](), 1e-5))
    print_table(["workload", "method", "error ÷ rtol", "size ÷ one threshold's"], rows, "sizes")
    return max(float(found[-1]) for found in rows) > 1.05


if __name__ == "__main__":
    sys.exit(main())
