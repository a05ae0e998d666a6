"""Trains with charges against their dense twins: making, rounding, measuring and saving them."""

import copy
import pickle

import numpy as np
import pytest
from sectors import CASES, Case, assert_close, embedded, flat, regauged
from support import DTYPES, METHODS, eps

import krptt
from krptt import KroneckerOperator, TensorTrain, TTOperator
from krptt._kernels import native

X, Y, Z = np.array([[0.0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]]), np.diag([1.0, -1])
UP = np.array([[0.0, 0], [1, 0]])  # it adds 1 to the charges [0, 1]
SPINS = CASES["spins"]


@pytest.fixture(params=CASES)
def case(request):
    return CASES[request.param]


def product_state(indices, size=2):
    return TensorTrain.from_vectors(np.eye(size)[list(indices)])


@pytest.mark.parametrize("dtype", DTYPES)
def test_a_projection_and_its_record(rng, case, dtype):
    x, v = case.train(rng, dtype)
    assert_close(x, v, 200 * eps(dtype))
    assert case.holds(x)
    assert x.dtype == dtype
    assert x.nbytes <= sum(core.nbytes for core in x.cores)
    assert [len(bond) for bond in x.charges.bonds] == list(x.ranks)
    for k, core in enumerate(x.cores):
        left, right = (bond.reshape(len(bond), -1) for bond in x.charges.bonds[k : k + 2])
        sums = left[:, None, None] + case.rows(k)[:, None] - right
        assert not core[case.reduced(sums).any(axis=3)].any()
    again = x.with_charges(None)
    assert again.charges is None
    assert type(again) is TensorTrain
    charges = x.charges
    assert again.with_charges(charges.modes, modulo=charges.modulo).charges == charges


@pytest.mark.parametrize("total", [False, True])
def test_a_train_in_any_gauge_keeps_its_ranks(rng, case, total):
    x, v = case.train(rng, "complex128")
    y = case.attach(TensorTrain(regauged(rng, x.cores)), case.total if total else None)
    assert_close(y, v, 1e-11)
    assert case.holds(y)
    assert krptt.round(y, rtol=1e-10).ranks == x.ranks


def test_a_projection_far_below_the_train():
    d = 2200
    y = TensorTrain.ones([2] * d).with_charges([[0, 1]] * d, total=1)
    assert max(y.ranks) == 2
    assert krptt.norm(y) == pytest.approx(d**0.5, rel=1e-11)


def test_a_projection_on_an_empty_part_is_a_zero_with_charges():
    y = product_state([0, 1, 0, 1]).with_charges([[0, 1]] * 4, total=3)
    assert (y.charges.total, krptt.norm(y), y.ranks) == (3, 0, (1,) * 5)
    for method in METHODS:
        assert krptt.round(y + y, method=method, rtol=0.1).charges.total == 3


@pytest.mark.parametrize(
    ("arguments", "options", "kind", "text"),
    [
        ([[0, 1]] * 3, {}, ValueError, r"one array per mode \(4\), got 3"),
        ([[0, 1, 2]] * 4, {}, ValueError, r"charges\[0\] must have shape \(2,\)"),
        ([0, 1, 0, 1], {}, ValueError, r"charges\[0\] must have shape"),
        ([[0.5, -0.5]] * 4, {}, TypeError, "must be integers"),
        ([[0, 2**40]] * 4, {}, ValueError, "must be below"),
        ([[0, 1]] * 3 + [[[0, 0], [1, 1]]], {}, ValueError, r"charges\[3\] has 2 kinds"),
        ("01", {}, TypeError, "charges must be a sequence"),
        ([[0, 1]] * 4, {}, ValueError, "no single sector"),
        ([[0, 1]] * 4, {"total": 5}, ValueError, "total is 5, but no entry"),
        ([[0, 2]] * 4, {"total": 3}, ValueError, "total is 3, but no entry"),
        ([[0, 1]] * 4, {"total": (1, 1)}, ValueError, "total must have one number"),
        ([[0, 1]] * 4, {"total": 1.5}, TypeError, "total must be integers"),
        ([[0, 1]] * 4, {"modulo": -2}, ValueError, "modulo must be 0"),
        ([[0, 1]] * 4, {"modulo": (2, 2)}, ValueError, "modulo must have one number"),
        (None, {"total": 1}, ValueError, "total needs charges"),
    ],
)
def test_bad_charges(arguments, options, kind, text):
    with pytest.raises(kind, match=text):
        TensorTrain.ones([2] * 4).with_charges(arguments, **options)


def test_trains_that_have_no_sector():
    a, b = product_state([0, 1, 0, 1]), product_state([1, 1, 0, 1])
    with pytest.raises(ValueError, match=r"1\.0e-09 of its norm is outside that of the total 2"):
        (a + 1e-9 * b).with_charges([[0, 1]] * 4)
    with pytest.raises(ValueError, match="is zero"):
        (0 * a).evaluate().with_charges([[0, 1]] * 4)
    with pytest.raises(ValueError, match="core 1 of x contains NaN"):
        TensorTrain.from_vectors([[1, 0], [np.nan, 0]]).with_charges([[0, 1]] * 2)


@pytest.mark.parametrize("dtype", DTYPES)
def test_sums_and_products(rng, case, dtype):
    (x, u), (y, v), (H, matrix) = (
        *(case.train(rng, dtype, terms=1) for _ in range(2)),
        case.hamiltonian(rng, dtype),
    )
    H = krptt.round(H)
    weight, tolerance = 0.5j if "complex" in dtype else -0.5, 500 * eps(dtype)
    z, truth = H @ (H @ x + 2 * y) + weight * x, matrix @ (matrix @ u + 2 * v) + weight * u
    small, exact = H @ x - weight * y, matrix @ u - weight * v
    assert small.charges == small.evaluate().charges
    for found, values in (krptt.round(z, rng=rng), truth), (small.conj().evaluate().conj(), exact):
        assert_close(found, values, tolerance)
        assert case.holds(found)
        assert found.dtype == dtype
    assert krptt.norm(z) == pytest.approx(np.linalg.norm(truth), rel=tolerance)
    assert krptt.estimate_norm(z, rng=rng) == pytest.approx(np.linalg.norm(truth), rel=0.5)
    size = np.linalg.norm(truth) * np.linalg.norm(v) * tolerance
    assert krptt.vdot(y, z) == pytest.approx(np.vdot(v, truth), abs=size)
    assert krptt.vdot(z, y + y) == pytest.approx(2 * np.vdot(truth, v), abs=2 * size)
    assert krptt.vdot(z, y.with_charges(None)) == pytest.approx(np.vdot(truth, v), abs=size)
    assert krptt.norm(z - z) <= tolerance * np.linalg.norm(truth)
    assert case.holds(krptt.round(x - x))


def test_the_methods_of_a_train(rng, case):
    x, v = case.train(rng, "complex128")
    values = x.singular_values()
    for k in range(x.ndim + 1):
        truth = np.linalg.svd(v.reshape(np.prod(case.shape[:k], dtype=int), -1), compute_uv=False)
        for found in values[k], x.singular_values(k):
            assert_close(np.pad(found, (0, len(truth) - len(found))), truth)
    for center in range(x.ndim):
        y = (3 * x).orthogonalize(center)
        assert_close(y, 3 * v)
        assert np.linalg.norm(y.cores[center]) == pytest.approx(3 * np.linalg.norm(v))
    for y in x.astype("F"), (2 * x / 2).astype("F").astype("D"), -1 * -x, copy.deepcopy(x):
        assert case.holds(y)
        assert_close(y, v, 1e-5)
    counts = np.bincount(
        np.ravel_multi_index(x.sample(20_000, rng=rng).T, x.shape), minlength=len(v)
    )
    expected = 20_000 * abs(v) ** 2 / np.vdot(v, v).real
    assert (abs(counts - expected) <= 6 * np.sqrt(expected) + 3 * case.mask()).all()


@pytest.mark.parametrize(
    "call",
    [
        lambda x: x * x,
        lambda x: x + 1,
        lambda x: x.real,
        lambda x: x[:, 1],
        lambda x: x.sum(2),
        lambda x: x.reshape([4] * 4),
        lambda x: x.transpose([1, 0, *range(2, 8)]),
        lambda x: krptt.kron(x, TensorTrain.ones([2])),
        lambda x: x + KroneckerOperator([{0: UP}], shape=x.shape) @ x,
        lambda x: KroneckerOperator([{0: X, 1: X}], shape=x.shape) @ x,
        lambda x: KroneckerOperator([{0: np.ones((3, 2))}], shape=x.shape) @ x,
        lambda x: x + TensorTrain.random(x.shape, 2, rng=0),
        lambda x: x + x.with_charges([[0, 1]] * 8, modulo=2),
        lambda x: krptt.amen(TTOperator.eye(x.shape), x, x, rtol=1e-12, rng=0)[0],
        lambda x: krptt.gmres(TTOperator.eye(x.shape), x, rtol=1e-12, rng=0)[0],
        lambda x: krptt.entrywise(np.square, x, rtol=1e-12, rng=0),
        lambda x: krptt.qtt.fft(x),
        lambda x: krptt.apply_gates(x, [(UP + Z, 3), (np.kron(X, Z), (1, 5))]),
    ],
)
def test_anything_else_gives_the_same_values_without_charges(rng, call):
    x = SPINS.train(rng, "complex128")[0]
    found, truth = call(x), call(x.with_charges(None)).to_dense()
    assert found.charges is None
    assert_close(found.to_dense(), truth, 1e-10)
    assert krptt.round(found).charges is None


@pytest.mark.parametrize("form", ["terms", "cores", "gauge", "svd", "sum", "square"])
def test_the_blocks_of_an_operator_are_found(rng, case, form):
    (x, v), (H, matrix) = case.train(rng), case.hamiltonian(rng, "complex128")
    other = KroneckerOperator([{0: rng.standard_normal((case.shape[0],) * 2)}], shape=case.shape)
    A = {
        "terms": lambda: H,
        "cores": lambda: krptt.round(H),
        "gauge": lambda: TTOperator(regauged(rng, krptt.round(H).cores)),
        "svd": lambda: TTOperator.from_dense(matrix, case.shape),
        "sum": lambda: krptt.round(H + other) - other,
        "square": lambda: H @ H,
    }[form]()
    y = krptt.round(A @ x)
    assert case.holds(y)
    assert_close(y, matrix @ (matrix @ v if form == "square" else v), 1e-11)


@pytest.mark.parametrize("d", [8, 300])
def test_parts_that_conserve_only_together(d):
    x = product_state(np.arange(d) % 2).with_charges([[0, 1]] * d)
    xx, yy = ([{k: a, k + 1: a} for k in range(d - 1)] for a in (X, Y))
    parts = [KroneckerOperator(terms, shape=x.shape) for terms in (xx, yy, xx + yy)]
    for A in parts[0] + parts[1], parts[2]:
        y = krptt.round(A @ x)
        assert y.charges.total == d // 2
        assert krptt.norm(y) == pytest.approx(2 * (d - 1) ** 0.5)
    for term in {3: 1e-11 * X}, dict.fromkeys(range(d), UP) | {0: UP.T, 1: Z}:
        assert (KroneckerOperator([*xx, *yy, term], shape=x.shape) @ x).charges is None
    assert (KroneckerOperator([dict.fromkeys(range(d), X)], shape=x.shape) @ x).charges is None


def test_operators_that_shift_the_total(rng):
    x, v = SPINS.train(rng)
    create = KroneckerOperator([{k: (k + 1) * UP} for k in range(8)], shape=x.shape)
    mixed = TTOperator(regauged(rng, krptt.round(create).cores))
    for A, total in (create, 5), (mixed, 5), (mixed @ create, 6), (create.H, 3):
        y = krptt.round(A @ x)
        assert SPINS._replace(total=total).holds(y)
        assert_close(y, A.to_dense() @ v)
        assert krptt.vdot(x, y) == 0
    full = product_state([1] * 8).with_charges(SPINS.modes)
    assert krptt.norm(krptt.round(create @ full)) == 0
    blocked = KroneckerOperator([{0: UP}], shape=x.shape) @ SPINS.attach(product_state([1, 0] * 4))
    assert (krptt.round(blocked).charges.total, krptt.norm(blocked)) == (5, 0)


def test_an_operator_that_is_written_to_is_looked_at_again(rng):
    (x, v), factor = SPINS.train(rng), np.array([[0.0, 0], [1, 0]])
    A = KroneckerOperator([{0: factor}], shape=x.shape)
    assert (A @ x).charges.total == 5
    factor[:] = UP.T
    assert (A @ x).charges.total == 3
    assert_close((A @ x).evaluate(), embedded(UP.T, [0], x.shape) @ v)


LARGER = {
    "spins": Case([[0, 1]] * 14, 0, 7),
    "electrons": CASES["electrons"]._replace(modes=CASES["electrons"].modes[:1] * 7, total=(7, 1)),
    "parity": Case([[0, 1] * 4] * 5, 2, 0),
}


def product_with_decay(rng, case, dtype):
    x = krptt.round(case.train(rng, dtype, decay=0.4, terms=5)[0], max_rank=24)
    lazy = case.hamiltonian_alone(rng, dtype, reach=1) @ x
    return lazy, TensorTrain.from_dense(lazy.to_dense())


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", LARGER)
@pytest.mark.parametrize(
    ("dtype", "rtol"), [("complex128", 1e-2), ("float64", 1e-9), ("float32", 3e-2)]
)
def test_the_contract_to_a_tolerance(rng, name, method, dtype, rtol):
    lazy, plain = product_with_decay(rng, LARGER[name], dtype)
    y, info = krptt.round(lazy, rtol=rtol, method=method, rng=1, full_output=True)
    error = np.linalg.norm(flat(y) - flat(plain)) / np.linalg.norm(flat(plain))
    assert error <= rtol
    assert info.converged
    assert info.error == pytest.approx(error, rel=0.3, abs=rtol / 10)
    assert LARGER[name].holds(y)
    classical = krptt.round(plain, rtol=rtol, method="svd")
    assert sum(c.size for c in y.cores) <= 1.1 * sum(c.size for c in classical.cores)
    again = krptt.round(lazy, rtol=rtol, method=method, rng=1)
    assert all(map(np.array_equal, y.cores, again.cores))
    absolute = krptt.round(lazy, atol=rtol * info.norm, method=method, rng=rng)
    assert_close(absolute, flat(plain), rtol * 1.001)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", LARGER)
@pytest.mark.parametrize("cap", [1, 6, 20])
def test_the_contract_at_a_cap(rng, name, method, cap):
    lazy, plain = product_with_decay(rng, LARGER[name], "complex128")
    found = krptt.round(lazy, max_rank=cap, method=method, rng=rng, full_output=True)
    errors = [
        np.linalg.norm(flat(y) - flat(plain)) / np.linalg.norm(flat(plain))
        for y in (krptt.round(plain, max_rank=cap, method="svd"), found[0])
    ]
    assert max(found[0].ranks) <= cap
    assert LARGER[name].holds(found[0])
    assert errors[1] <= 1.25 * errors[0]
    assert found[1].error == pytest.approx(errors[1], rel=0.3)
    for factor in 0.5, 0.99:
        with pytest.warns(krptt.AccuracyWarning, match="max_rank"):
            info = krptt.round(
                lazy,
                max_rank=cap,
                rtol=factor * errors[0] / 1.1,
                method=method,
                rng=rng,
                full_output=True,
            )[1]
        assert not info.converged


@pytest.mark.parametrize("method", ["auto", "svd", "krp"])
@pytest.mark.parametrize("dtype", ["float32", "complex128"])
def test_scales_on_a_long_chain(method, dtype):
    d = 1200
    x = product_state(np.arange(d) % 2).astype(dtype).with_charges([[0, 1]] * d)
    damp, grow = (KroneckerOperator([[np.diag([a, a]).astype("f")] * d]) for a in (0.25, 4.0))
    swap = KroneckerOperator([{(5, 6): np.eye(4, dtype="f")[[0, 2, 1, 3]]}], shape=x.shape)
    y = krptt.round(grow @ (x + swap @ x) + damp @ x, rtol=1e-3, method=method, rng=0)
    assert max(y.ranks) == 2
    assert krptt.log_norm(y) == pytest.approx(d * np.log(4) + np.log(2) / 2, abs=1e-3)
    sign, log = krptt.log_vdot(damp @ x, y)
    assert (sign, log) == pytest.approx((1, 0), abs=1e-3)


def test_cancellation_leaves_no_noise_in_the_ranks(rng):
    x, y = (LARGER["spins"].train(rng, terms=terms)[0] for terms in (4, 1))
    for method in METHODS:
        z = krptt.round((x + 1e-6 * y) - x, rtol=1e-4, method=method, rng=rng)
        assert_close(z, 1e-6 * flat(y), 1e-4)
        assert max(z.ranks) <= max(y.ranks)


def test_threads_share_the_blocks(rng, threads):
    lazy, plain = product_with_decay(rng, LARGER["electrons"], "complex128")
    before = native.parallel_seconds()
    results = [krptt.round(lazy, rtol=1e-3, method=m, rng=0) for m in ("krp", "krp", "svd")]
    assert (native.parallel_seconds() > before) == (native.thread_count() > 1)
    assert all(map(np.array_equal, results[0].cores, results[1].cores))
    for y in results:
        assert_close(y, flat(plain), 1e-3)


def test_files_and_pickles(rng, case, tmp_path):
    x = 3j * case.train(rng)[0]
    krptt.save(tmp_path / "x.npz", x)
    for y in krptt.load(tmp_path / "x.npz"), pickle.loads(pickle.dumps(x)):
        assert y.charges == x.charges
        assert all(map(np.array_equal, x.cores, y.cores))
    assert b"krptt._" not in pickle.dumps(x)
    assert pickle.loads(pickle.dumps(x + x)).charges.total == x.charges.total
    krptt.save(tmp_path / "x.mat", x)
    assert_close(krptt.load(tmp_path / "x.mat"), flat(x))
    krptt.save(tmp_path / "plain.npz", x.with_charges(None))
    versions = []
    for name in "plain.npz", "x.npz":
        with np.load(tmp_path / name) as file:
            versions.append(int(file["krptt_version"]))
    assert versions == [1, 2]


@pytest.mark.parametrize(
    "change",
    [
        {"blocks_2": np.zeros(3)},
        {"blocks_0": np.array([np.nan, 1])},
        {"bond_3": np.array([40])},
        {"bond_8": np.array([4, 4])},
        {"bond_1": np.array([0.5])},
        {"mode_1": np.array([0, 1, 2])},
        {"modulo": np.array(-1)},
        {"ndim": np.array(10**9)},
    ],
)
def test_a_corrupt_file_with_charges(rng, tmp_path, change):
    krptt.save(path := tmp_path / "x.npz", SPINS.train(rng)[0])
    with np.load(path) as file:
        members = dict(file)
    np.savez(path, **members | change)
    with pytest.raises(ValueError, match="cannot load"):
        krptt.load(path)


@pytest.mark.parametrize("options", [{"max_rank": 6}, {"rtol": 0.2}])
def test_a_large_sketch_is_held_at_every_other_bond(rng, case, options, monkeypatch):
    x, y = case.train(rng, "complex128")[0], case.train(rng, "complex128")[0]
    whole = krptt.round(x + y, method="krp", rng=1, **options)
    monkeypatch.setattr("krptt._contraction.blocks.source.LARGE_SKETCH", 0)
    thinned = krptt.round(x + y, method="krp", rng=1, **options)
    assert thinned.ranks == whole.ranks
    assert krptt.norm(thinned - whole) <= 1e-4 * krptt.norm(whole)
