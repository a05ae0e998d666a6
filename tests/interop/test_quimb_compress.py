"""`interop.quimb_compress` inside quimb's own algorithms, against dense results and its methods."""

import itertools

import numpy as np
import pytest
from test_interop import package

from krptt.interop import quimb_compress

pytestmark = pytest.mark.filterwarnings("ignore")  # quimb warns freely


@pytest.fixture(scope="module")
def qtn():
    return package("quimb.tensor")


def networks(qtn, dtype="complex128"):
    psi = qtn.MPS_rand_state(8, 6, dtype=dtype, seed=0, tags="PSI")
    A, B = (qtn.MPO_rand(8, rank, dtype=dtype, seed=rank, tags="OP") for rank in (2, 3))
    gate = np.linalg.qr(np.random.default_rng(0).standard_normal((4, 4)))[0].astype(dtype)
    part = qtn.MatrixProductOperator.from_dense(gate, sites=[2, 5], L=8)
    halves = [
        (gate.reshape(2, 2, 4), (f"k{k}", name, "gate"), f"I{k}")
        for k, name in ((0, "a"), (7, "b"))
    ]
    ends = qtn.TensorNetwork([qtn.Tensor(*half) for half in halves])
    return {
        "state": psi,
        "product": psi.gate_with_op_lazy(A),
        "two layers": psi.gate_with_op_lazy(A).gate_with_op_lazy(B),
        "operators": A.gate_upper_with_op_lazy(B),
        "sandwich": B.gate_sandwich_with_op_lazy(A),
        "part of the sites": psi.gate_with_op_lazy(part),
        "gate on the ends": (psi.reindex({"k0": "a", "k7": "b"}) | ends).view_like(psi),
        "one-site gate": psi.gate(np.array([[1, 2], [3, 4]], dtype), 3),
    }


def distance(tn, other):
    names = sorted(other.outer_inds())
    exact = other.to_dense(names, optimize="greedy")
    return np.linalg.norm(tn.to_dense(names, optimize="greedy") - exact) / np.linalg.norm(exact)


def compressed(qtn, tn, method=quimb_compress, **options):
    return qtn.tensor_network_1d_compress(tn, method=method, **options)


@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize("dtype", ["float32", "complex128"])
def test_every_structure(qtn, dtype, reverse):
    for name, tn in networks(qtn, dtype).items():
        exact = compressed(qtn, tn, cutoff=0.0, sweep_reverse=reverse)
        assert distance(exact, tn) < 1e3 * np.finfo(dtype).eps, name
        ours, theirs = (
            compressed(qtn, tn, method, max_bond=4, sweep_reverse=reverse)
            for method in (quimb_compress, "direct")
        )
        assert distance(ours, tn) <= 1.25 * distance(theirs, tn), name
        assert (type(ours), ours.dtype, ours.max_bond()) == (type(theirs), dtype, 4)
        assert set(ours.outer_inds()) == set(tn.outer_inds())
        assert [set(ours[k].tags) for k in range(8)] == [set(theirs[k].tags) for k in range(8)]
        assert [ours[k].shape for k in range(8)] == [theirs[k].shape for k in range(8)]
        for k in range(7) if reverse else range(1, 8):
            bond = ours[k].bonds(ours[k + 1 if reverse else k - 1])
            matrix = ours[k].to_dense(list(bond), [i for i in ours[k].inds if i not in bond])
            product = matrix @ matrix.conj().T
            np.testing.assert_allclose(product, np.eye(len(matrix)), atol=100 * np.finfo(dtype).eps)


@pytest.mark.parametrize("mode", ["rsum2", "sum2", "rel", "abs", "rsum1"])
def test_cutoffs_mean_what_they_do_in_quimb(qtn, mode):
    tn = 7 * networks(qtn)["two layers"]
    ours, theirs = (
        compressed(qtn, tn, method, cutoff=0.02, cutoff_mode=mode)
        for method in (quimb_compress, "direct")
    )
    if mode in ("rsum2", "sum2"):
        assert distance(ours, tn) <= np.sqrt(7 * 0.02) / (tn.norm() if mode == "sum2" else 1)
        assert sum(t.size for t in ours) <= 1.1 * sum(t.size for t in theirs)
    else:
        assert distance(ours, theirs) < 1e-10


def test_norms_and_the_input(qtn):
    tn = networks(qtn)["product"]
    tn.exponent = 3.0
    before = tn.copy(deep=True)
    assert compressed(qtn, tn, normalize=True).norm() == pytest.approx(1)
    even = compressed(qtn, tn, equalize_norms=1.0)
    theirs = compressed(qtn, tn, "direct", equalize_norms=1.0)
    assert [even[k].norm() for k in range(8)] == pytest.approx([theirs[k].norm() for k in range(8)])
    assert distance(even, before) < 1e-4
    assert (tn.num_tensors, distance(tn, before)) == (16, 0)
    assert compressed(qtn, tn, inplace=True, equalize_norms=True) is tn
    assert tn.num_tensors == 8
    assert distance(tn, before) < 1e-4


def test_a_norm_beyond_the_range_goes_into_the_exponent(qtn):
    psi = qtn.MPS_rand_state(8, 4, seed=0)
    found = compressed(qtn, psi.multiply_each(1e100), equalize_norms=1.0)
    found.exponent -= 800
    assert distance(found, psi) < 1e-10


@pytest.mark.parametrize("layer_tags", [None, ("KET", "BRA")])
def test_a_2d_contraction(qtn, layer_tags):
    norm = qtn.PEPS.rand(5, 5, 3, dist="uniform", loc=-0.4, seed=1).make_norm()
    half, methods = norm.select([f"X{i}" for i in range(3)], "any"), (quimb_compress, "direct")
    ours, theirs = (
        half.contract_boundary_from_xmin((0, 2), (0, 4), 24, method=m, layer_tags=layer_tags)
        for m in methods
    )
    assert 1e-4 < distance(ours, half) <= 1.25 * distance(theirs, half)
    ours, theirs = (
        norm.contract_boundary(max_bond=48, method=m, layer_tags=layer_tags) for m in methods
    )
    assert ours == pytest.approx(theirs, rel=5e-3)


def test_gates_and_circuits(qtn):
    psi, A = qtn.MPS_rand_state(8, 6, seed=0), qtn.MPO_rand(8, 3, seed=1)
    assert distance(psi.gate_with_mpo(A, method=quimb_compress), psi.gate_with_op_lazy(A)) < 1e-4
    gate = np.random.default_rng(0).standard_normal((4, 4))
    found = psi.gate_nonlocal(gate, (1, 6), method=quimb_compress)
    assert distance(found, psi.gate(gate, (1, 6))) < 1e-4
    circuits = qtn.CircuitMPSLazy(6, method=quimb_compress), qtn.Circuit(6)
    for circuit in circuits:
        for j in range(12):
            circuit.u3(j, 0.3 * j, 1.0, j % 6)
            circuit.cx(j % 6, (j + 1 + j // 3) % 6)
    np.testing.assert_allclose(*(circuit.to_dense() for circuit in circuits), atol=1e-4)


def test_what_is_refused(qtn):
    ring, psi = qtn.MPS_rand_state(6, 3, cyclic=True), qtn.MPS_rand_state(6, 3)
    for tn in ring, qtn.TensorNetwork(ring.tensors):
        with pytest.raises(ValueError, match="periodic"):
            compressed(qtn, tn, site_tags=ring.site_tags)
    with pytest.raises(TypeError, match="one quimb TensorNetwork"):
        compressed(qtn, [psi, psi])
    with pytest.raises(ValueError, match="max_bond"):
        compressed(qtn, psi, max_bond=0)
    with pytest.raises(ValueError, match="site_tags"):
        compressed(qtn, psi, site_tags=psi.site_tags[1:])
    psi.apply_to_arrays(package("torch").tensor)
    with pytest.raises(TypeError, match="NumPy arrays, got torch"):
        compressed(qtn, psi)


GRID = {
    "max_bond": [None, 3],
    "cutoff": [-1, 0.0, 1e-3],
    "cutoff_mode": ["rsum2", "sum2", "rel", "abs", "rsum1", "sum1"],
    "normalize": [False, True],
    "equalize_norms": [False, True, 2.0],
    "sweep_reverse": [False, True],
    "permute_arrays": [True, False, "plr"],
    "inplace": [False, True],
    "renorm": [None, True],
}


@pytest.mark.slow
@pytest.mark.parametrize("mode", GRID["cutoff_mode"])
def test_the_grid_of_arguments(qtn, mode):
    psi = qtn.MPS_rand_state(5, 3, seed=0)
    tn = 7 * psi.gate_with_op_lazy(qtn.MPO_rand(5, 2, seed=1))
    tn.exponent = 1.0
    for values in itertools.product(*(GRID | {"cutoff_mode": [mode]}).values()):
        options, inputs = dict(zip(GRID, values, strict=True)), (tn.copy(), tn.copy())
        options = {key: value for key, value in options.items() if value is not None}
        ours, theirs = map(
            lambda x, m: compressed(qtn, x, m, **options), inputs, (quimb_compress, "direct")
        )
        exact = tn / tn.norm() if options["normalize"] else tn
        # In these two modes the bonds share one budget.
        budget = 2 * max(options["cutoff"], 0) ** 0.5 * (mode in ("rsum2", "sum2"))
        assert (ours is inputs[0]) == options["inplace"]
        assert distance(ours, exact) <= 1.25 * distance(theirs, exact) + budget + 1e-12, options
        assert ours.max_bond() <= theirs.max_bond() + bool(budget), options
        assert ours.norm() == pytest.approx(theirs.norm(), rel=0.02), options
        if ours.bond_sizes() == theirs.bond_sizes():
            norms = [[result[k].norm() for k in range(5)] for result in (ours, theirs)]
            assert norms[0] == pytest.approx(norms[1], rel=0.02), options
        if options["permute_arrays"]:
            places = [[x[k].inds.index(f"k{k}") for k in range(5)] for x in (ours, theirs)]
            assert places[0] == places[1], options


@pytest.mark.parametrize("scale", [1e-200, 1e200])
@pytest.mark.parametrize("mode", ["rsum2", "rel"])
def test_normalize_at_any_scale(qtn, scale, mode):
    psi = qtn.MPS_rand_state(8, 6, seed=0)
    scaled = psi.copy()
    scaled[3].modify(data=psi[3].data * scale)
    assert distance(compressed(qtn, scaled, normalize=True, cutoff_mode=mode), psi) < 1e-4


@pytest.mark.parametrize(
    "options", [{"cutoff_mode": "rel"}, {"renorm": True}, {"equalize_norms": 1.0}]
)
def test_a_distant_gate_with_other_options(qtn, options):
    psi, gate = qtn.MPS_rand_state(8, 3, seed=0), np.eye(4)[[0, 1, 3, 2]]
    ours, theirs = (
        psi.gate_nonlocal(gate, (2, 5), method=method, **options)
        for method in (quimb_compress, "direct")
    )
    assert distance(ours, theirs) < 1e-4
