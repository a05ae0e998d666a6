"""The contract of round, as one check. The serial and the MPI tests both run it."""

import numpy as np
from support import decaying_cores, dense, eps, error, random_cores

import krptt
from benchmarks import reference as ref

CASES = {
    "one mode": ((7,), []),
    "two modes": ((30, 41), [5]),
    "uneven": ((3, 9, 2, 11, 5), [2, 7, 4, 3]),
    "size-1 modes": ((1, 6, 1, 1, 7, 5, 1), [2, 3, 4, 2, 3, 2]),
    "all size 1": ((1, 1, 1), [3, 2]),
    "ranks above the modes": ((2, 3, 2, 2), [9, 11, 8]),
    "qubits": ((2,) * 12, 4),
    "wide": ((12, 12, 12, 12), 9),
}


def check_contract(rng, case, dtype, method, wrap=lambda x: x, unwrap=lambda x: x):
    """`wrap` and `unwrap` carry a local train to the kind under test, and back."""
    shape, ranks = CASES[case]
    cores = decaying_cores(rng, shape, ranks, dtype)
    x, truth = wrap(krptt.TensorTrain(cores)), dense(cores)
    norm, noise = np.linalg.norm(truth), 200 * eps(dtype)
    noise *= max(1, ref.norm([np.abs(core) for core in cores]) / norm if max(shape) == 1 else 1)

    def rounded(x, **options):
        y, info = krptt.round(x, method=method, rng=rng, full_output=True, **options)
        assert (y.shape, y.dtype, info.converged) == (shape, np.dtype(dtype), True)
        assert len(info.bond_errors) == len(shape) - 1
        return unwrap(y), info

    for rtol in [0.3, 1e-2, 1e-3] + [1e-9] * (eps(dtype) < 1e-10):
        y, info = rounded(x, rtol=rtol)
        true = error(y, truth)
        assert true <= rtol
        assert true / 2 - noise <= info.error <= 2 * true + noise
        assert abs(info.norm - norm) <= (0.02 * rtol + noise) * norm
        assert ref.size(y.cores) <= 1.1 * ref.size(ref.round_classical(cores, rtol))

    assert error(rounded(x, atol=1e-2 * norm)[0], truth) <= 1e-2
    assert error(rounded(x)[0], truth) <= noise

    y, _ = rounded(x, max_rank=3)
    assert max(y.ranks) <= 3
    assert error(y, truth) <= 2 * error(ref.round_classical(cores, max_rank=3), truth) + noise

    # An exactly redundant sum comes back with the ranks of one term, or what the modes allow.
    single = random_cores(rng, shape, ranks, dtype)
    term = wrap(krptt.TensorTrain(single))
    y, _ = rounded(term + 2 * term)
    assert error(y, 3 * dense(single)) <= 5 * noise
    assert np.all(np.less_equal(y.ranks, term.ranks))
