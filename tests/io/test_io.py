import io
import os
import struct
import tracemalloc
import zipfile
import zlib
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from scipy.io.matlab import MatlabObject
from support import DTYPES, dense, random_cores, train

import krptt
from krptt import TensorTrain, TTOperator


def same(x, cores):
    return len(x.cores) == len(cores) and all(map(np.array_equal, x.cores, cores))


def packed(cores):
    return np.concatenate([core.ravel("F") for core in cores])


def write_sdv(path, cores):
    header = b"TT      " + struct.pack("<4i", 1, 0, 128, cores[0].dtype.kind == "c")
    sizes, ranks = [core.shape[1] for core in cores], [len(core) for core in cores] + [1]
    table = np.array([1, len(cores), *sizes, *ranks], "<i4")
    path.write_bytes(header.ljust(128, b"\0") + table.tobytes() + packed(cores).tobytes())


def as_matlab(core):
    """Without trailing axes of size 1, as MATLAB holds it."""
    while core.ndim > 2 and core.shape[-1] == 1:
        core = core[..., 0]
    return core


def cell(cores):
    result = np.empty((1, len(cores)), object)
    for k, core in enumerate(cores):
        result[0, k] = as_matlab(core)
    return result


def matlab_object(name, **fields):
    record = np.empty((1, 1), [(field, object) for field in fields])
    record[0, 0] = tuple(fields.values())
    return MatlabObject(record, name)


def toolbox(cores):
    def counts(values):
        return np.array(values, np.uint8)[:, None]

    if cores[0].ndim == 4:
        merged = [core.reshape((len(core), -1, core.shape[3]), order="F") for core in cores]
        n, m = (counts([core.shape[axis] for core in cores]) for axis in (1, 2))
        return matlab_object("tt_matrix", tt=toolbox(merged), n=n, m=m)
    n, r = counts([core.shape[1] for core in cores]), counts([*map(len, cores), 1])
    return matlab_object("tt_tensor", d=len(cores), r=r, n=n, core=packed(cores)[:, None])


def numbered(cores):
    return dict(sorted((f"core{k + 1}", as_matlab(core)) for k, core in enumerate(cores)))


def write_73(path, variables):
    h5py = pytest.importorskip("h5py")

    def put(group, name, value):
        if isinstance(value, MatlabObject):
            value = {field: np.asanyarray(value[field].flat[0]) for field in value.dtype.names}
        if isinstance(value, dict):
            node = group.create_group(name)
            for field, member in value.items():
                put(node, field, member)
        elif value.dtype == object:
            store = group.file.require_group("#refs#")
            references = [put(store, str(len(store)), member).ref for member in value.flat]
            node = group.create_dataset(name, data=np.array([references], h5py.ref_dtype).T)
        else:
            value = np.ascontiguousarray(value.T)
            if value.dtype.kind == "c":
                value = value.view([("real", value.real.dtype), ("imag", value.real.dtype)])
            node = group.create_dataset(name, data=value, compression="gzip")
        return node

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            put(file, name, value)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


@pytest.fixture(
    params=[(4,), (3, 1, 4, 2, 1), (2,) * 12, [(2, 3), (4, 1), (3, 2)], [(2, 3)]], ids=str
)
def shape(request):
    return request.param


def wrap(cores):
    return (TTOperator if cores[0].ndim == 4 else TensorTrain)(cores)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("name", ["x.npz", "X.NPZ", "x.mat", "a.b.Mat"])
def test_round_trip(rng, tmp_path, shape, dtype, name):
    x = wrap(random_cores(rng, shape, 2, dtype))
    krptt.save(str(tmp_path / name), x)
    y = krptt.load(tmp_path / name)
    assert (type(y), y.dtype, os.listdir(tmp_path)) == (type(x), dtype, [name])
    assert same(y, x.cores)


def test_version_1_files_open_for_good():
    x = krptt.load(Path(__file__).parents[1] / "data" / "train-v1.npz")
    assert x.dtype == "float64"
    assert x.to_dense().tolist() == [[[3, 6], [4, 8], [5, 10]], [[9, 18], [14, 28], [19, 38]]]
    A = krptt.load(Path(__file__).parents[1] / "data" / "operator-v1.npz")
    assert A.dtype == "complex64"
    assert np.array_equal(A.to_dense(), np.kron([[0, -1j], [1j, 0]], [[1, 2, 3]]))


def test_written_cell_array_has_the_layout_of_cell2core(rng, tmp_path):
    x = train(rng, (3, 4, 5), 2)
    krptt.save(tmp_path / "x.mat", 2 * x)
    stored = scipy.io.loadmat(tmp_path / "x.mat")["cores"]
    assert stored.shape == (3, 1)
    np.testing.assert_allclose(dense(list(stored[:, 0])), 2 * dense(x))


@pytest.mark.parametrize("dtype", ["float64", "complex128", "uint8"])
@pytest.mark.parametrize("layout", [toolbox, cell, numbered])
@pytest.mark.parametrize("version", ["5", "5 compressed", "7.3"])
def test_matlab_layouts(rng, tmp_path, shape, dtype, layout, version):
    cores = random_cores(
        rng, shape, 20 if layout is toolbox else 2, complex if "c" in dtype else float
    )
    if dtype == "uint8":
        cores = [rng.integers(256, size=core.shape, dtype=dtype) for core in cores]
    variables, path = {"x": layout(cores), "other": np.eye(3)}, tmp_path / "x.mat"
    if version != "7.3":
        variables |= {"sparse": scipy.sparse.eye(3), "labels": np.array(["a", "b"], object)}
        scipy.io.savemat(path, variables, do_compression=version != "5")
    else:
        write_73(path, variables)
    assert same(krptt.load(path), cores)
    assert same(krptt.load(path, "x"), cores)


def test_choosing_among_variables(rng, tmp_path):
    a, b, path = random_cores(rng, (2, 3), 2), random_cores(rng, (4, 5, 2), 1), tmp_path / "x.mat"
    scipy.io.savemat(path, {"first": cell(a), "second": toolbox(b), "number": 3})
    assert same(krptt.load(path, name="second"), b)
    for name, message in [
        (None, "several.*'first', 'second'"),
        ("y", "no variable 'y'.*first"),
        ("number", "no tt_tensor"),
    ]:
        with pytest.raises(ValueError, match=message):
            krptt.load(path, name)
    scipy.io.savemat(path, numbered(b))
    assert same(krptt.load(path), b)


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"a": np.eye(2)}, r"none of its variables \['a'\]"),
        ({"x": {"core1": np.ones((1, 2)), "core3": np.ones((1, 2))}}, "core2 is missing"),
        ({"x": cell([np.ones((1, 2, 3)), np.ones((2, 2))])}, "left rank 2"),
        ({"x": cell([np.ones((2, 2)), np.ones((2, 2, 2)), np.ones((2, 2))])}, "core2cell"),
        ({"x": {"r": [1, 1e9, 1], "n": [1e9, 1e9], "core": [1.0]}}, "but it has 1"),
        ({"x": {"r": [1, 1], "n": [1.5], "core": [1.0]}}, "whole numbers"),
    ],
)
def test_matlab_variables_that_are_no_trains(tmp_path, variables, message):
    scipy.io.savemat(tmp_path / "x.mat", variables)
    with pytest.raises(ValueError, match=message):
        krptt.load(tmp_path / "x.mat")


@pytest.mark.parametrize("dtype", ["float64", "complex128"])
def test_sdv(rng, tmp_path, dtype):
    cores = random_cores(rng, (3, 4, 2), [2, 5], dtype)
    write_sdv(tmp_path / "x.SDV", cores)
    assert same(krptt.load(tmp_path / "x.SDV"), cores)


OCTAVE = Path(__file__).parents[1] / "data" / "octave"


@pytest.mark.parametrize(
    ("file", "name"),
    [(f"beside-{neighbour}", None) for neighbour in ("tolerances", "chars", "mask")]
    + [("sparse-field", None), ("sparse-core", None), ("cell-of-trains", "both{1}")]
    + [("nested", name) for name in (None, "result", "result.x")],
)
def test_octave_workspaces(file, name):
    found = krptt.load(OCTAVE / f"{file}.mat", name).to_dense()
    np.testing.assert_allclose(found.ravel("F"), np.arange(1, 61))


@pytest.mark.parametrize(
    ("file", "cause"),
    [
        ("old-layout", "old layout"),
        ("default-text", "text.*-v7"),
        ("cell-of-trains", r"several.*both\{2\}"),
    ],
)
def test_octave_files_that_are_refused(file, cause):
    with pytest.raises(ValueError, match=rf"\.mat: .*{cause}"):
        krptt.load(OCTAVE / f"{file}.mat")


def test_octaves_hdf5_is_named(tmp_path):
    (tmp_path / "x.mat").write_bytes(b"\x89HDF\r\n\x1a\n".ljust(600, b"\0"))
    with pytest.raises(ValueError, match=r"HDF5.*-v7"):
        krptt.load(tmp_path / "x.mat")


def test_single_precision_sdv():
    x, z = (krptt.load(OCTAVE / f"{name}.sdv") for name in ("float32", "complex64"))
    assert (x.dtype, z.dtype) == ("float32", "complex64")
    assert x.to_dense().tolist() == [[3, 4], [6, 8]]
    assert np.array_equal(z.to_dense(), np.outer([1 + 2j, 3 + 4j], [5 + 6j, 7 + 8j]))


@pytest.mark.parametrize("write", [scipy.io.savemat, write_73])
def test_trains_win_over_look_alikes_at_any_depth(rng, tmp_path, write):
    cores, path = random_cores(rng, (3, 4, 2), 2), tmp_path / "x.mat"
    numbers, vectors = cell([np.ones((1, 1))] * 2), cell([np.ones((1, 3))] * 2)
    write(path, {"tols": numbers, "grids": vectors, "run": {"best": {"x": cell(cores)}}})
    assert same(krptt.load(path), cores)
    assert same(krptt.load(path, "run.best.x"), cores)
    assert (krptt.load(path, "grids").shape, krptt.load(path, "tols").shape) == ((3, 3), (1, 1))
    write(path, {"tols": numbers})
    with pytest.raises(ValueError, match=r"none of.*'tols'.*name="):
        krptt.load(path)


def test_a_saved_train_with_one_entry_needs_no_name(tmp_path):
    krptt.save(tmp_path / "x.mat", 3 * TensorTrain.ones((1, 1)))
    assert krptt.load(tmp_path / "x.mat")[0, 0] == 3


def test_damaged_neighbours_and_unsigned_shapes(rng, tmp_path):
    cores, path = random_cores(rng, (3, 4, 2), 2), tmp_path / "x.mat"
    fields = {"bad": np.full((1, 5), 7.0)} | numbered(cores)
    scipy.io.savemat(path, {"before": np.full((1, 5), 7.0), "x": fields})
    data = path.read_bytes().replace(struct.pack("<IId", 9, 40, 7), struct.pack("<IId", 99, 40, 7))
    path.write_bytes(data.replace(struct.pack("<II", 5, 12), struct.pack("<II", 6, 12)))
    assert same(krptt.load(path), cores)
    with pytest.raises(ValueError, match="unknown type 99"):
        krptt.load(path, "x.bad")
    scipy.io.savemat(path, {"before": np.arange(99.0), "x": cell(cores)}, do_compression=True)
    data = path.read_bytes()
    path.write_bytes(data[:150] + bytes(20) + data[170:])
    assert same(krptt.load(path), cores)


def test_real_sdv_files(data):
    A, b = (krptt.load(data / "tt-toolbox" / name) for name in ("A.sdv", "b.sdv"))
    assert (A.shape, max(A.ranks), b.shape) == ((4,) * 80, 4, (2,) * 80)
    assert krptt.norm(A) == pytest.approx(2.2531187206e13, rel=1e-10)
    assert krptt.norm(b) == pytest.approx(2.0**40, rel=1e-12)


@pytest.mark.parametrize("savez", [np.savez, np.savez_compressed])
def test_plain_savez(rng, tmp_path, shape, savez):
    cores = random_cores(rng, shape, 2)
    savez(tmp_path / "x.npz", *cores)
    assert same(krptt.load(tmp_path / "x.npz"), cores)


@pytest.mark.parametrize("name", ["x.npz", "x.mat"])
def test_a_failed_save_leaves_the_old_file(rng, tmp_path, monkeypatch, name):
    old = train(rng, (3, 3), 2)
    krptt.save(tmp_path / name, old)

    def full_disk(descriptor):
        raise OSError("no space left")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="no space"):
        krptt.save(tmp_path / name, train(rng, (4, 4), 2))
    assert os.listdir(tmp_path) == [name]
    assert same(krptt.load(tmp_path / name), old.cores)


@pytest.mark.skipif(os.name != "posix", reason="needs links and permission bits")
def test_saving_keeps_links_and_permissions(tmp_path):
    krptt.save(tmp_path / "real.npz", TensorTrain.zeros([2]))
    (tmp_path / "real.npz").chmod(0o640)
    (tmp_path / "link.npz").symlink_to("real.npz")
    krptt.save(tmp_path / "link.npz", TensorTrain.ones([2]))
    assert krptt.load(tmp_path / "real.npz")[0] == 1
    assert (tmp_path / "real.npz").stat().st_mode & 0o777 == 0o640


def test_bad_paths_and_foreign_files(tmp_path):
    x = TensorTrain.ones([2])
    for call, kind, message in [
        (lambda: krptt.save(tmp_path / "x.sdv", x), ValueError, "must end in .npz or .mat"),
        (lambda: krptt.save(tmp_path / "no" / "x.npz", x), FileNotFoundError, "folder"),
        (lambda: krptt.save(tmp_path / "x.npz", [1]), TypeError, "x must be"),
        (lambda: krptt.save(x, "x.npz"), TypeError, "path must be"),
        (lambda: krptt.load(tmp_path / "x.txt"), ValueError, "must end in"),
        (lambda: krptt.load(tmp_path / "x.npz"), FileNotFoundError, "x.npz"),
        (lambda: krptt.load(tmp_path / "x.npz", "x"), ValueError, "name picks"),
    ]:
        with pytest.raises(kind, match=message):
            call()
    for name in ("x.npz", "x.mat", "x.sdv"):
        for content in (b"", b"some text\n" * 50):
            (tmp_path / name).write_bytes(content)
            with pytest.raises(ValueError, match=f"cannot load .*{name}: it is not an? "):
                krptt.load(tmp_path / name)
    for members, message in [
        ({"krptt_version": 4}, "version 4, newer"),
        ({"weights": np.ones(3)}, "neither from krptt.save"),
        ({"arr_0": np.array([None])}, "pickled"),
        ({"krptt_version": 1, "kind": "train", "ndim": 10**15}, "'core_0' is missing"),
    ]:
        np.savez(tmp_path / "x.npz", **members)
        with pytest.raises(ValueError, match=message):
            krptt.load(tmp_path / "x.npz")


def samples(rng, folder):
    cores, operator = random_cores(rng, (2, 3, 2), 2), random_cores(rng, [(2, 2)] * 2, 2, complex)
    krptt.save(folder / "own.npz", TensorTrain(cores))
    np.savez_compressed(folder / "plain.npz", *cores)
    write_sdv(folder / "x.sdv", cores)
    krptt.save(folder / "cell.mat", TensorTrain(cores))
    scipy.io.savemat(folder / "matrix.mat", {"A": toolbox(operator)})
    scipy.io.savemat(folder / "struct.mat", {"x": numbered(cores) | {"note": "text"}})
    scipy.io.savemat(folder / "small.mat", {"x": toolbox(cores)}, do_compression=True)
    return sorted(folder.iterdir())


def test_every_truncation_is_refused(rng, tmp_path):
    for path in samples(rng, tmp_path):
        whole = path.read_bytes()
        for length in range(0, len(whole) - 8, 7):
            path.write_bytes(whole[:length])
            with pytest.raises(ValueError, match="cannot load"):
                krptt.load(path)


@pytest.mark.slow
def test_fuzzed_files_load_or_raise_value_error(rng, tmp_path):
    words = [struct.pack("<i", v) for v in (0, 1, -1, 5, 14, 15, 255, 2**16 + 9, 2**30, 2**31 - 1)]
    for path in samples(rng, tmp_path):
        whole, original, refused = path.read_bytes(), krptt.load(path), 0
        tracemalloc.start()
        for _ in range(500):
            damaged = bytearray(whole)
            for _ in range(rng.integers(1, 4)):
                at = 4 * rng.integers(len(whole) // 4)
                if rng.random() < 0.5:
                    damaged[at : at + 4] = words[rng.integers(len(words))]
                else:
                    damaged[at + rng.integers(4)] = rng.integers(256)
            path.write_bytes(damaged)
            try:
                loaded = krptt.load(path)
            except ValueError:
                refused += 1
            else:
                assert path.name != "own.npz" or same(loaded, original.cores)  # it has checksums
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert refused > 50
        assert peak < 5e6


def test_absurd_sizes_allocate_nothing(tmp_path):
    header = io.BytesIO()
    claim = {"descr": "<f8", "fortran_order": False, "shape": (1, 2**28, 1)}
    np.lib.format.write_array_header_1_0(header, claim)
    with zipfile.ZipFile(tmp_path / "x.npz", "w") as archive:
        archive.writestr("arr_0.npy", header.getvalue())
    marker, absurd = struct.pack("<i", 77), struct.pack("<i", 2**28)
    write_sdv(tmp_path / "x.sdv", [np.ones((1, 77, 1))])
    krptt.save(tmp_path / "x.mat", TensorTrain.ones([1] * 77))
    for name in ("x.sdv", "x.mat"):
        (tmp_path / name).write_bytes((tmp_path / name).read_bytes().replace(marker, absurd, 1))
    tracemalloc.start()
    for path in tmp_path.iterdir():
        with pytest.raises(ValueError, match="corrupt"):
            krptt.load(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e6


def test_damaged_version_73_files(rng, tmp_path):
    h5py, path = pytest.importorskip("h5py"), tmp_path / "x.mat"
    write_73(path, {"x": numbered(random_cores(rng, (2, 3), 2))})
    whole = path.read_bytes()
    with h5py.File(path, "r+") as file:
        file["x"].create_dataset("core3", (2**20, 2**20), "f8", chunks=(8, 8))
    with pytest.raises(ValueError, match="claims shape"):
        krptt.load(path)
    for length in range(128, len(whole), 499):
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match="truncated or corrupt"):
            krptt.load(path)


def test_what_matlab_writes_beside_the_format(tmp_path):
    """A logical sparse array whose bytes are called doubles, and a stream with no end marker."""
    path, mask = tmp_path / "x.mat", np.eye(3, 8, dtype=bool)
    cores = {"core1": scipy.sparse.csc_array(mask), "core2": np.arange(16.0).reshape(8, 2)}
    scipy.io.savemat(path, {"x": cores})
    data, ones = path.read_bytes(), b"\x03\x00\x01\x01\x01\x00"
    assert data.count(b"\x02\x00" + ones) == 1
    data, packer = data.replace(b"\x02\x00" + ones, b"\x09\x00" + ones), zlib.compressobj()
    body = packer.compress(data[128:]) + packer.flush(zlib.Z_SYNC_FLUSH)
    for content in data, data[:128] + struct.pack("<II", 15, len(body)) + body:
        path.write_bytes(content)
        np.testing.assert_array_equal(krptt.load(path).to_dense(), mask @ cores["core2"])
    path.write_bytes(data[:128] + struct.pack("<II", 15, len(body) - 20) + body[:-20])
    with pytest.raises(ValueError, match="truncated"):
        krptt.load(path)
