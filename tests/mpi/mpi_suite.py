"""What every process runs for test_mpi.py. A failed assertion aborts them all."""

import math
import pickle
from unittest import mock

import numpy as np
import pytest
from contract import CASES, check_contract
from mpi_support import LAST, comm, everywhere, run, scatter, split_unevenly
from support import DTYPES, METHODS, at_cap, decaying_cores, dense, error, random_cores, train
from threadpoolctl import threadpool_limits

import krptt
from benchmarks import reference as ref
from benchmarks.timings.mpi_model import fixed_rank_traffic
from krptt import TensorTrain
from krptt._kernels import native
from krptt.mpi import DistributedTensorTrain


def contract(rng):
    for number, case in enumerate(CASES):
        for turn, method in enumerate(METHODS):
            # Two processes get every dtype. Elsewhere the dtypes take turns, to save time.
            for dtype in DTYPES if comm.size == 2 else [DTYPES[(number + turn) % 4]]:
                # A distributed call draws from `rng` alike on all processes, so they stay in step.
                check_contract(rng, case, dtype, method, scatter, everywhere)


def uneven_splits_and_unseeded_runs(rng):
    for dtype in ("float64", "complex128") * 3:
        cores = decaying_cores(rng, (9, 2, 14, 11), 8, dtype, terms=8, ratio=0.1)
        x = split_unevenly(rng, cores)
        for options in ({"rtol": 1e-5}, {"max_rank": 60}):
            y, info = krptt.round(x, method="krp", full_output=True, **options)
            assert len(set(comm.allgather((y.ranks, info)))) == 1
            assert y.local_slices == x.local_slices
            assert error(everywhere(y), dense(cores)) <= 1e-5
        for method in (krptt.KRP(oversample=0), krptt.PublishedKRP()):
            assert (
                error(everywhere(krptt.round(x + x, max_rank=70, method=method)), 2 * dense(cores))
                < 1e-9
            )


def threads_and_gram_matrices(rng):
    cores = decaying_cores(rng, (9, 2, 24, 11), 8, "complex128", ratio=0.1)
    x, y = scatter(TensorTrain(cores)), train(rng, (9, 2, 24, 11), 2)
    least = native.set_least_work(2e3)
    with threadpool_limits(2 + comm.rank):
        for method in "gram", "krp", "svd":
            z, info = krptt.round(x * scatter(y) + x, rtol=1e-3, method=method, full_output=True)
            assert info.method == method
            assert error(everywhere(z), dense(cores) * (dense(y) + 1)) <= 1e-3
    native.set_least_work(least)
    assert native.started_threads() == 1 + comm.rank


def a_cap_with_and_without_a_tolerance(rng):
    cores = decaying_cores(rng, (9, 12, 14, 11), 4, "complex128", terms=12, ratio=0.5)
    x, truth = split_unevenly(rng, cores), dense(cores)
    best = error(ref.round_classical(cores, max_rank=16), truth)
    for rtol in None, 2.5 * best:
        y, info = krptt.round(x, max_rank=16, rtol=rtol, method=at_cap(), rng=0, full_output=True)
        assert len(set(comm.allgather((y.ranks, info)))) == 1
        assert (info.method, info.converged) == ("krp", True)
        assert error(everywhere(y), truth) <= (rtol or 1.25 * best)


def a_cap_on_a_steep_spectrum(rng):
    cores = decaying_cores(rng, (9, 12, 14, 11), 1, "complex128", terms=24, ratio=0.02)
    x, truth = split_unevenly(rng, cores), dense(cores)
    y, info = krptt.round(x, max_rank=6, method=at_cap(), rng=0, full_output=True)
    assert len(set(comm.allgather((y.ranks, info)))) == 1
    assert error(everywhere(y), truth) <= 1.02 * error(ref.round_classical(cores, 0, 6), truth)


def algebra(rng):
    a, b = train(rng, (5, 2, 7), 4, "complex128"), train(rng, (5, 2, 7), 3)
    x, y, u, v = scatter(a), scatter(b), dense(a), dense(b)
    assert (x.shape, x.ranks, comm.allreduce(x.nbytes)) == (a.shape, a.ranks, a.nbytes)
    combination = krptt.linear_combination([x, y], [2j, -1]) + x * y / 4
    truth = 2j * u - v + u * v / 4
    assert error(everywhere(krptt.round(combination, rtol=1e-10, method="krp")), truth) < 1e-10
    assert error(everywhere(combination.evaluate()), truth) < 1e-14
    assert krptt.norm(combination) == pytest.approx(np.linalg.norm(truth))
    assert krptt.vdot(combination, x) == pytest.approx(np.vdot(truth, u))
    mixed = 1 - (x**2).real + 2j * (x * y).conj() + x.imag
    truth = 1 - (u**2).real + 2j * (u * v).conj() + u.imag
    assert error(everywhere(krptt.round(mixed, rtol=1e-10)), truth) < 1e-10
    assert error(everywhere(krptt.round((y + 1) ** 5, rtol=1e-9)), (v + 1) ** 5) < 1e-9
    assert error(everywhere(-x / 2), -u / 2) < 1e-14
    assert krptt.log_vdot(y, y) == pytest.approx((1, math.log(np.vdot(v, v))))
    assert krptt.estimate_norm(y, rng=0) == pytest.approx(np.linalg.norm(v), rel=0.5)
    assert error(everywhere(x.conj().orthogonalize(1).astype("complex64")), u.conj()) < 1e-6


def cores_larger_than_a_message(rng):
    x = train(rng, (5, 2, 9), 3, "complex128")
    with mock.patch("krptt.mpi._team.MESSAGE_BYTES", 40):
        assert all(map(np.array_equal, everywhere(scatter(x)).cores, x.cores))


def extremes(rng):
    cores = random_cores(rng, (3, 5, 4), 2)
    x = scatter(TensorTrain([core * 1e250 for core in cores]))
    assert krptt.log_norm(x) == pytest.approx(ref.log_norm(cores) + 750 * math.log(10))
    for method in ("svd", "krp"):
        y = krptt.round(x + x, rtol=1e-10, method=method) / 1e250 / 1e250 / 1e250
        assert error(everywhere(y.evaluate()), 2 * dense(cores)) < 1e-10
        assert krptt.round(0 * x, method=method).ranks == (1, 1, 1, 1)
        with pytest.warns(krptt.AccuracyWarning):
            assert krptt.round(x - x, rtol=0.1, method=method).ranks == (1, 1, 1, 1)


def bad_input_on_one_process(rng):
    good = random_cores(rng, (2, 2, 2), 3)
    x = DistributedTensorTrain.from_local(good, comm)
    spoiled = [good[0], good[1] * (np.nan if LAST else 1), good[2]]
    bad = DistributedTensorTrain.from_local(spoiled, comm)
    local = DistributedTensorTrain.from_local
    calls = [
        (lambda: krptt.round(bad, rtol=0.1, method="krp"), "core 1 of x contains NaN"),
        (lambda: krptt.round(bad, method="svd"), "core 1 of x contains NaN"),
        (lambda: krptt.norm(x + bad), "core 1"),
        (lambda: krptt.vdot(bad, x), "core 1"),
        (lambda: local(good[:2] if LAST else good, comm), "last rank must be 1.*on process"),
        (lambda: local(None if LAST else good, comm), "cores must be a sequence"),
        (lambda: krptt.round(x, rtol=-1 if LAST else 0.1), "rtol"),
        (lambda: krptt.estimate_norm(x, rng="a" if LAST else 0), "rng"),
        (lambda: x * (np.nan if LAST else 1), "finite"),
        (lambda: krptt.linear_combination([x], [] if LAST else [1]), "weights"),
        (lambda: DistributedTensorTrain.scatter(None, comm), "x must be"),
        (lambda: x.gather(root=comm.size), "root"),
        (lambda: x.orthogonalize(9 if LAST else 0), "center"),
        (lambda: x * ("a" if LAST else 2), "unsupported operand"),
        (lambda: x + (None if LAST else x), "unsupported operand"),
        (lambda: krptt.vdot(x, None if LAST else x), "y must be"),
        (lambda: x.astype(int if LAST else float), "dtype"),
        (lambda: x + TensorTrain.ones(x.shape), "distributed differently"),
        (lambda: local(good, "world"), "comm must be"),
    ]
    if comm.size > 1:
        other = random_cores(rng, (2, 2, 2), 2)
        calls += [
            (lambda: local(other if LAST else good, comm), "ranks .* on process"),
            (lambda: local([c.astype("f") for c in good] if LAST else good, comm), "dtype"),
            (lambda: krptt.round(x, rtol=0.1 if LAST else 0.2), "differ between processes"),
            (lambda: krptt.norm(x * (2 if LAST else 3)), "differ between processes"),
            (lambda: ((1 + comm.rank) * x).evaluate(), "differ between processes"),
            (lambda: x / (1 + comm.rank), "differ between processes"),
            (lambda: x + comm.rank, "differ between processes"),
            (lambda: x ** (2 + LAST), "differ between processes"),
            (lambda: x.orthogonalize(int(LAST)), "differ between processes"),
            (lambda: x.astype("f" if LAST else "d"), "differ between processes"),
            (lambda: krptt.linear_combination([x], [1 + LAST]), "differ between processes"),
        ]
    for call, message in calls:
        with pytest.raises((ValueError, TypeError), match=message):
            call()
    with pytest.raises(ZeroDivisionError):
        x / (0 if LAST else 2)
    with pytest.raises(OverflowError):
        x * (10**400 if LAST else 2)
    three, zero = (np.int64(3), -0.0) if LAST else (3, 0.0)
    krptt.round(three * x, max_rank=three, atol=zero, method=krptt.KRP(oversample=three))
    x.orthogonalize(np.int8(-1) if LAST else 2)
    assert krptt.norm(x) > 0  # the processes are still in step


def unsupported(rng):
    x = scatter(train(rng, (4, 4), 2))
    identity = krptt.KroneckerOperator([[None, None]])
    for call in (
        x.to_dense,
        (x + x).to_dense,
        lambda: x[0, 0],
        lambda: x[0],
        lambda: x[:, [0, 1]],
        lambda: np.concatenate([x, x]),
        lambda: x.with_charges([range(4)] * 2, total=3),
        lambda: scatter(TensorTrain.ones((4, 4)).with_charges([range(4)] * 2, total=3)),
        lambda: x.reshape([16]),
        lambda: x.singular_values(1),
        lambda: krptt.kron(x, x),
        lambda: krptt.TTOperator.diag(x),
        lambda: krptt.TTOperator.eye((4, 4)) @ x,
        lambda: krptt.gmres(identity + krptt.TTOperator.eye((4, 4)), x),
        lambda: krptt.amen(identity, x),
        lambda: krptt.eigsh(identity, x0=x),
        lambda: krptt.expm_multiply(identity, x),
        lambda: krptt.sweeps.CanonicalTrain(x),
        lambda: krptt.save("x.npz", x),
        lambda: krptt.interop.to_seemps(x),
        lambda: pickle.dumps(x),
    ):
        with pytest.raises(NotImplementedError, match="not supported on distributed trains"):
            call()


def traffic_matches_the_model(rng):
    for d, n, rank, target in ((5, 24, 20, 8), (7, 40, 30, 12)):
        x = scatter(
            krptt.gallery.perturbed_low_rank(d, n, target, noise_rank=rank - target, rng=rng)
        )
        x._team.calls.clear()
        x._team.bytes.clear()
        krptt.round(x, max_rank=target, method=krptt.KRP(oversample=0), rng=rng)
        calls, volume = fixed_rank_traffic(d, rank, target)
        least = 0.7 if comm.size > 1 else 0.0  # one process takes the fused pass, which sends none
        assert least * calls <= x._team.calls.total() <= 1.3 * calls
        assert least * volume <= x._team.bytes.total() <= 1.3 * volume


if __name__ == "__main__":
    parts = [
        contract,
        uneven_splits_and_unseeded_runs,
        threads_and_gram_matrices,
        a_cap_with_and_without_a_tolerance,
        a_cap_on_a_steep_spectrum,
        algebra,
        extremes,
    ]
    parts += [cores_larger_than_a_message]
    run([*parts, bad_input_on_one_process, unsupported, traffic_matches_the_model])
