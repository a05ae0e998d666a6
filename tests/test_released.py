"""What a release offered or stored goes on working."""

import copy
import inspect
import io
import json
import math
import pickle
from pathlib import Path

import numpy as np
import pytest
from public_api import describe
from support import public_round_trip

import krptt

RELEASES = ["0.1.0", "0.2.0", "0.3.0", "0.4.0"]
FOLDER = Path(__file__).parent / "data" / "released-0.1.0"
TRAIN = np.arange(24.0).reshape(2, 3, 4) + 1j
OPERATOR = np.kron(np.arange(6.0).reshape(3, 2), np.eye(12))
KRONECKER_PRODUCT = TRAIN[::-1] + np.einsum("ij,ajb->aib", np.eye(3, k=1), TRAIN)


class PublicOnly(pickle.Unpickler):
    def find_class(self, module, name):
        if module.startswith("krptt"):
            assert module == "krptt"
            assert name in krptt.__all__
        return super().find_class(module, name)


@pytest.fixture(params=["as released", "pickled again"])
def stored(request):
    objects = {}
    for name in ("objects", "lazy"):
        objects |= pickle.loads((FOLDER / f"{name}.pickle").read_bytes())
    if request.param == "as released":
        return objects
    assert b"krptt._" not in pickle.dumps(objects)
    return PublicOnly(io.BytesIO(pickle.dumps(objects))).load()


@pytest.mark.parametrize("release", RELEASES)
@pytest.mark.parametrize("suffix", ["npz", "mat"])
@pytest.mark.parametrize(("name", "expected"), [("train", TRAIN), ("operator", OPERATOR)])
def test_files(name, expected, suffix, release):
    found = krptt.load(FOLDER.with_name(f"released-{release}") / f"{name}.{suffix}")
    np.testing.assert_allclose(found.to_dense(), expected, atol=1e-12)


def test_pickled_tensors(stored):
    for found, expected in [
        (stored["train"], TRAIN),
        (stored["operator"], OPERATOR),
        (stored["kronecker"] @ stored["train"], KRONECKER_PRODUCT),
        (stored["scaled"], 2 * TRAIN),
        (stored["nested"], TRAIN**2 - 48j * TRAIN + KRONECKER_PRODUCT / 4),
    ]:
        np.testing.assert_allclose(found.to_dense(), expected, atol=1e-10)
    log_norm = 600 * math.log(10) + math.log(np.linalg.norm(TRAIN))
    assert krptt.log_norm(stored["huge"]) == pytest.approx(log_norm, abs=1e-10)


def test_pickled_records_and_functions(stored):
    assert stored["options"][0] == krptt.KRP(oversample=3)
    assert stored["round_info"].method == "svd"
    assert stored["solve_info"].iterations == 1
    assert str(stored["warning"]) == "text"
    assert all(getattr(krptt, item.__name__) is item for item in stored["functions"])


@pytest.mark.parametrize("again", [False, True])
@pytest.mark.parametrize("release", RELEASES[1:3])
def test_pickles_with_public_names(release, again):
    data = (FOLDER.with_name(f"released-{release}") / "objects.pickle").read_bytes()
    stored = PublicOnly(io.BytesIO(pickle.dumps(pickle.loads(data)) if again else data)).load()
    kronecker = np.kron(np.eye(2)[::-1], np.eye(12))
    kronecker += np.kron(np.kron(np.eye(2), np.eye(3, k=1)), np.eye(4))
    product = ((2 * kronecker + kronecker.T @ kronecker) @ TRAIN.ravel()).reshape(TRAIN.shape)
    lazy = abs(TRAIN) ** 2 + 1, TRAIN[:, 1:] ** 2, (TRAIN**2).sum(1), product, TRAIN / 3
    for found, expected in [
        *zip(stored["lazy"], lazy, strict=True),
        (stored["lazy_operator"] @ stored["train"], product),
        (stored["operator"], OPERATOR),
    ]:
        np.testing.assert_allclose(found.to_dense(), expected, atol=1e-9)
    assert stored["options"][-1] == krptt.Gram()
    assert stored["amen_info"].converged
    if release != "0.2.0":
        np.testing.assert_allclose(stored["named_terms"].to_dense(), kronecker, atol=1e-12)
        assert (stored["evolve_info"].converged, stored["evolve_info"].method) == (True, "")
        assert (stored["eigsh_info"].converged, stored["eigsh_info"].value_history) == (True, ())


@pytest.mark.parametrize("again", [False, True])
def test_pickles_with_charges_and_windows(again):
    folder = FOLDER.with_name("released-0.4.0")
    stored = pickle.loads((folder / "objects.pickle").read_bytes())
    stored = public_round_trip(stored) if again else stored
    in_sector = np.zeros_like(TRAIN)
    places = [0, 0, 1, 1], [1, 2, 0, 1], [1, 0, 1, 0]
    in_sector[places] = TRAIN[places]
    files = stored["charged"], krptt.load(folder / "charged.npz")
    for found in *files, krptt.round(stored["charged_lazy"] / 3), stored["canonical"][1].to_train():
        np.testing.assert_allclose(found.to_dense(), in_sector, atol=1e-9)
        assert found.charges.total == (2, 1)
    assert stored["charges"] == stored["charged"].charges == copy.copy(stored["charged"]).charges
    np.testing.assert_allclose(stored["canonical"][0].to_train().to_dense(), TRAIN, atol=1e-9)
    H = stored["projected"]
    energy = np.vdot(H.psi.local, H.local().matvec(H.psi.local))
    assert energy == pytest.approx(np.vdot(TRAIN, KRONECKER_PRODUCT))
    np.testing.assert_allclose(stored["long_diagonal"].to_dense(), np.diag(np.arange(70.0)))


def test_the_pickle_of_every_public_class_names_only_public_objects():
    x = krptt.TensorTrain.ones([2] * 3).with_charges([[0, 1]] * 3, total=1)
    A, psi = krptt.KroneckerOperator([{}], shape=x.shape), krptt.sweeps.CanonicalTrain(x)
    H, b = krptt.sweeps.ProjectedOperator(A, psi), krptt.sweeps.ProjectedTrain(x, psi)
    values = [x, x.charges, x * x, A, A + A, krptt.round(A), psi.copy(), H, b]
    values += krptt.sweeps.BondExpansion(H), krptt.sweeps.ProjectedResidual(H, b)
    values += krptt.round(x, full_output=True)[1], krptt.amen(A, x)[1], krptt.expm_multiply(A, x)[1]
    values += krptt.KRP(), krptt.SVD(), krptt.Gram(), krptt.OrthRand(), krptt.RandOrth()
    values += krptt.PublishedKRP(), krptt.AccuracyWarning("text")
    values.append(
        krptt.gallery.CookieProblem(
            *[A] * len(inspect.signature(krptt.gallery.CookieProblem).parameters)
        )
    )
    for value in values:
        assert type(public_round_trip(value)) is type(value)
    # A distributed train refuses to be pickled.
    modules = krptt, krptt.gallery, krptt.interop, krptt.qtt, krptt.sweeps
    for kind in (getattr(module, name) for module in modules for name in module.__all__):
        assert not inspect.isclass(kind) or any(isinstance(value, kind) for value in values), kind


def breaks(released, present):
    """The released names for which some call that worked no longer does."""

    def compatible(old, new):
        positional = [argument[:2] for argument in old if "POSITIONAL" in argument[1]]
        defaults, known = {name: value for name, _, value in new}, {name for name, *_ in old}
        return (
            [argument[:2] for argument in new[: len(positional)]] == positional
            # A default may become None, which the function then reads as the old default.
            and all(
                name in defaults and (value is None or defaults[name] in (value, "None"))
                for name, _, value in old
            )
            and all(v is not None or n in known or "VAR_" in kind for n, kind, v in new)
        )

    return [
        name
        for name, old in released.items()
        if name not in present or (old is not None and not compatible(old, present[name] or []))
    ]


@pytest.mark.parametrize("release", RELEASES)
def test_no_released_name_or_argument_disappears(release):
    names = (FOLDER.with_name(f"released-{release}") / "api.json").read_text(encoding="utf-8")
    assert not breaks(json.loads(names), describe())


def test_a_break_would_be_noticed():
    released, changed = describe(), describe()
    del changed["krptt.TensorTrain.ranks"]
    changed["krptt.round"].pop()
    changed["krptt.vdot"].reverse()
    changed["krptt.norm"].append(["order", "KEYWORD_ONLY", None])
    expected = {"krptt.TensorTrain.ranks", "krptt.round", "krptt.vdot", "krptt.norm"}
    assert set(breaks(released, changed)) == expected


def test_public_classes_show_their_source():
    for value in map(krptt.__dict__.get, krptt.__all__):
        if inspect.isclass(value):
            assert f"class {value.__name__}" in inspect.getsource(value)
