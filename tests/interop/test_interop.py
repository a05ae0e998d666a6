"""Converters against the real packages. Each is skipped where its package is missing."""

import importlib
import os
import sys

import numpy as np
import pytest
from support import DTYPES, dense, dense_matrix, error, random_cores, train

import krptt
from krptt import TensorTrain, TTOperator, interop

pytestmark = pytest.mark.filterwarnings("ignore")  # the other packages warn freely


def package(name):
    if os.environ.get("KRPTT_REQUIRE_PEERS"):
        return importlib.import_module(name)
    return pytest.importorskip(name)


# Each package's own way to a dense train and a dense operator.
DENSE = {
    "quimb": (lambda x: x.to_dense(), lambda A: A.to_dense()),
    "torchtt": (lambda x: x.full(), lambda A: A.full()),
    "tntorch": (lambda x: x.torch(), None),
    "tensorly": (lambda x: x.to_tensor(), lambda A: A.to_matrix()),
    "seemps": (lambda x: x.to_vector(), lambda A: A.to_matrix()),
}


def close(found, expected):
    np.testing.assert_allclose(np.asarray(found).ravel(), np.ravel(expected), atol=1e-6)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("shape", [(3,), (3, 4), (2, 3, 4, 2)])
@pytest.mark.parametrize("name", DENSE)
def test_there_and_back(rng, name, shape, dtype):
    package(name)
    to, back = getattr(interop, f"to_{name}"), getattr(interop, f"from_{name}")
    x = train(rng, shape, [2, 1, 3][: len(shape) - 1], dtype)
    close(DENSE[name][0](to(x + x)), 2 * dense(x))
    assert all(map(np.array_equal, back(to(x)).cores, x.cores))
    if DENSE[name][1]:
        A = TTOperator(random_cores(rng, [(n, n + 1) for n in shape], 2, dtype))
        close(DENSE[name][1](to(A)), dense_matrix(A.cores))
        assert all(map(np.array_equal, back(to(A)).cores, A.cores))
    with pytest.raises(TypeError, match=f"x must be a {name}"):
        back(x)
    with pytest.raises(TypeError, match="x must be a TensorTrain"):
        to(x.cores)


def test_quimb_exponent_and_axis_order():
    qtn = package("quimb.tensor")
    state = qtn.MPS_rand_state(5, 4, phys_dim=3, dtype="complex128", seed=1) * 1e3
    operator = qtn.MPO_rand(5, 2, phys_dim=3, dtype="complex128", seed=2) * 1e-2
    product = operator.apply(state, compress=True, cutoff=0)
    for network in (state, operator, product):
        expected = network.to_dense()
        network[2].transpose_(*reversed(network[2].inds))
        network.equalize_norms_(1.0)
        assert network.exponent != 0
        close(interop.from_quimb(network).to_dense(), expected)
    close((interop.from_quimb(operator) @ interop.from_quimb(state)).to_dense(), product.to_dense())
    state.exponent += 900
    assert krptt.log_norm(interop.from_quimb(state)) == pytest.approx(903 * np.log(10))
    with pytest.raises(ValueError, match="periodic"):
        interop.from_quimb(qtn.MPS_rand_state(4, 2, cyclic=True))


@pytest.mark.parametrize(
    "options",
    [
        {"ranks_tt": 3, "ranks_tucker": 2},
        {"ranks_cp": 3},
        {"ranks_cp": 3, "ranks_tucker": 2},
        {"ranks_tt": [2, None, None], "ranks_cp": [None, None, 3, 3]},
        {"ranks_tt": 2, "requires_grad": True},
    ],
)
def test_tntorch_tucker_factors_and_cp_cores(options):
    package("torch").manual_seed(0)
    tensor = package("tntorch").rand([3, 4, 5, 3], **options)
    found = interop.from_tntorch(tensor).to_dense()
    np.testing.assert_allclose(found, tensor.torch().detach().numpy(), rtol=1e-5)


def test_torchtt_lazy_conjugate(rng):
    package("torchtt")
    x = train(rng, (3, 4, 2), 2, "complex128")
    close(dense(interop.from_torchtt(interop.to_torchtt(x).conj())), dense(x).conj())


def test_teneva_lists_go_straight_in():
    teneva = package("teneva")
    cores = teneva.rand([3, 4, 5], 3, seed=0)
    y = krptt.round(TensorTrain(teneva.add(cores, cores)), rtol=1e-10)
    close(teneva.full([core.copy() for core in y.cores]), 2 * teneva.full(cores))


def test_a_missing_package_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "tensorly", None)
    with pytest.raises(ModuleNotFoundError, match="pip install tensorly"):
        interop.to_tensorly(TensorTrain.ones([2]))


def test_conjugated_torch_cores_of_tensorly(rng):
    tensorly, torch = package("tensorly"), package("torch")
    x = train(rng, (3, 4, 2), 2, "complex128")
    with tensorly.backend_context("pytorch"):
        theirs = tensorly.tt_tensor.TTTensor([torch.tensor(core).conj() for core in x.cores])
        assert error(interop.from_tensorly(theirs), dense(x).conj()) < 1e-14


def test_any_operator_converts():
    package("seemps")
    A = krptt.KroneckerOperator([[np.eye(2)[::-1], np.eye(3)]])
    found = interop.from_seemps(interop.to_seemps(2 * A + A @ A))
    np.testing.assert_allclose(found.to_dense(), np.kron([[1, 2], [2, 1]], np.eye(3)))


@pytest.mark.parametrize("conserve", ["Sz", None])
def test_tenpy_ground_state_and_hamiltonian(conserve):
    tenpy = package("tenpy")
    options = {"L": 6, "S": 1, "Jz": 0.7, "hz": 0.3, "conserve": conserve, "bc_MPS": "finite"}
    model = tenpy.SpinChain(options)
    psi = tenpy.MPS.from_lat_product_state(model.lat, [["up"], ["0.0"]])
    energy = tenpy.TwoSiteDMRGEngine(psi, model, {"trunc_params": {"chi_max": 30}}).run()[0]
    psi.norm = 3.0
    x, H = interop.from_tenpy(psi), interop.from_tenpy(model.H_MPO)
    assert krptt.norm(x) == pytest.approx(3)
    assert krptt.vdot(x, H @ x) / 9 == pytest.approx(energy)
    spin = np.diag([-1.0, 0, 1])
    np.testing.assert_allclose(krptt.expect(x, spin), psi.expectation_value("Sz"), atol=1e-9)
    raised = np.sqrt(2) * np.eye(3, k=-1)
    pairs = psi.correlation_function("Sp", "Sm")
    np.testing.assert_allclose(krptt.expect(x, raised, raised.T), pairs, atol=1e-9)


@pytest.mark.parametrize("dtype", DTYPES)
def test_there_and_back_through_tenpy(rng, dtype):
    tenpy, x = package("tenpy"), 5 * train(rng, (2, 3, 4, 2), 3, dtype)
    A = TTOperator(random_cores(rng, [(n, n) for n in x.shape], 2, dtype))
    psi, H, vector = interop.to_tenpy(x), interop.to_tenpy(A), dense(x).ravel()
    psi.test_sanity()
    assert error(interop.from_tenpy(psi), dense(x)) < 1e-6
    np.testing.assert_allclose(dense_matrix(interop.from_tenpy(H)), dense_matrix(A), atol=1e-12)
    energy = tenpy.MPOEnvironment(psi, H, psi).full_contraction(0) * psi.norm**2
    assert energy == pytest.approx(np.vdot(vector, dense_matrix(A) @ vector), rel=1e-5)
    with pytest.raises(ValueError, match=r"no single sector.*conserve=None"):
        interop.to_tenpy(TensorTrain.ones([2, 2]), [tenpy.SpinHalfSite("Sz")] * 2)
    with pytest.raises(TypeError, match="tenpy MPS"):
        interop.from_tenpy(x)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("model", ["spins", "parity", "electrons"])
def test_charges_through_tenpy(model):
    tenpy, chain = package("tenpy"), {"L": 6, "bc_MPS": "finite"}
    model, states = {
        "spins": lambda: (tenpy.SpinChain(chain | {"S": 1, "conserve": "Sz"}), ["up", "0.0"]),
        "parity": lambda: (tenpy.TFIChain(chain | {"conserve": "parity"}), ["up", "down"]),
        "electrons": lambda: (tenpy.FermiHubbardChain(chain | {"U": 4.0}), ["up", "down"]),
    }[model]()
    sites = model.lat.mps_sites()
    psi = tenpy.MPS.from_product_state(sites, states * 3, unit_cell_width=6)
    x, H = interop.from_tenpy(psi, charges=True), interop.from_tenpy(model.H_MPO)
    assert np.array_equal(np.atleast_1d(x.charges.total), psi.get_total_charge(True))
    assert interop.from_tenpy(psi).charges is None
    (energy,), (y,), _ = krptt.eigsh(H, x0=x, rtol=1e-9, rng=0)
    for given in y, y.with_charges(None):
        (phi := interop.to_tenpy(given, sites)).test_sanity()
        for operator in model.H_MPO, interop.to_tenpy(H, sites):
            assert tenpy.MPOEnvironment(phi, operator, phi).full_contraction(0) == pytest.approx(
                energy
            )
    for phi in interop.to_tenpy(2 * y, sites), interop.to_tenpy(2 * y):
        back = interop.from_tenpy(phi, charges=True)
        assert back.charges.total == y.charges.total
        assert error(back, 2 * dense(y)) < 1e-10
    mixing = krptt.KroneckerOperator([{0: np.ones((x.shape[0],) * 2)}], shape=x.shape)
    with pytest.raises(ValueError, match="does not conserve"):
        interop.to_tenpy(mixing, sites)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("groups", [[2], [4], [2, 2]])
def test_tenpys_grouped_sites_keep_their_order(groups):
    tenpy = package("tenpy")
    model = tenpy.FermiHubbardChain({"L": 4, "U": 3.0, "bc_MPS": "finite"})
    states, H = ["up", "full", "empty", "down"], model.H_MPO
    psi = tenpy.MPS.from_product_state(model.lat.mps_sites(), states, unit_cell_width=4)
    H.apply_naively(psi)
    psi.canonical_form(renormalize=False)
    apart = [interop.from_tenpy(x).to_dense().ravel() for x in (psi, H)]
    for size in groups:
        psi.group_sites(size)
        H.group_sites(size, psi.sites)
    for x, exact in zip((psi, H), apart, strict=True):
        np.testing.assert_allclose(interop.from_tenpy(x).to_dense().ravel(), exact, atol=1e-12)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("ends", "text"), [((None, 1), "IdL"), ((0, None), "IdR"), ((None, None), "Id")]
)
def test_an_mpo_whose_ends_are_not_marked_is_refused(ends, text):
    tenpy, grid = package("tenpy"), [["Id", "Sigmaz"], [None, "Id"]]
    sites = [tenpy.SpinHalfSite(conserve=None)] * 3
    H = tenpy.MPO.from_grids(sites, [grid] * 3, "infinite", IdL=0, IdR=-1, mps_unit_cell_width=3)
    H.bc, H.IdL, H.IdR = "finite", [ends[0]] * 4, [ends[1]] * 4
    with pytest.raises(ValueError, match=text):
        interop.from_tenpy(H)


@pytest.mark.filterwarnings("ignore:.*unit_cell_width")
def test_back_to_a_ladder_of_tenpy():
    tenpy = package("tenpy")
    model = tenpy.SpinModel({"lattice": "Ladder", "L": 3, "bc_MPS": "finite"})
    psi = tenpy.MPS.from_lat_product_state(model.lat, [["up", "down"]])
    x, A, width = interop.from_tenpy(psi), interop.from_tenpy(model.H_MPO), psi.unit_cell_width
    back, H = (interop.to_tenpy(y, psi.sites, unit_cell_width=width) for y in (x, A))
    assert psi.overlap(back) == pytest.approx(1)
    energy = tenpy.MPOEnvironment(psi, H, back).full_contraction(0)
    assert energy == pytest.approx(krptt.vdot(x, A @ x))
    with pytest.raises(ValueError, match="unit_cell_width must divide the 6 modes"):
        interop.to_tenpy(x, psi.sites, unit_cell_width=4)
