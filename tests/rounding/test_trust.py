"""No silent wrong answers: NumPy's functions, nested products and warnings."""

import pickle
import warnings

import numpy as np
import pytest
from support import dense, error, gaussian, train

import krptt
from benchmarks.inputs import physics
from krptt import KroneckerOperator, TensorTrain, TTOperator

NAMES = [
    "kron",
    "dot",
    "vdot",
    "inner",
    "outer",
    "matmul",
    "tensordot",
    "add",
    "multiply",
    "subtract",
    "divide",
    "power",
    "maximum",
    "allclose",
    "array_equal",
    "convolve",
    "append",
]
UNARY = [
    "real",
    "imag",
    "size",
    "shape",
    "ndim",
    "sum",
    "mean",
    "conj",
    "square",
    "negative",
    "abs",
    "exp",
    "max",
    "min",
    "prod",
    "cumsum",
    "transpose",
    "ravel",
    "squeeze",
    "copy",
    "std",
    "var",
    "argmax",
    "sort",
    "nonzero",
    "isnan",
    "iscomplexobj",
    "isreal",
    "trace",
    "diag",
    "zeros_like",
    "count_nonzero",
    "all",
    "any",
    "round",
    "flip",
    "atleast_2d",
    "real_if_close",
    "nan_to_num",
    "angle",
]


@pytest.mark.parametrize("kind", ["train", "expression", "operator", "kronecker"])
def test_numpy_functions_are_right_or_point_to_to_dense(rng, kind):
    x = {
        "train": (z := train(rng, (3, 3), 2, complex)),
        "expression": z * z,
        "operator": TTOperator.diag(z),
        "kronecker": KroneckerOperator([[gaussian(rng, (2, 2), complex)] * 2]),
    }[kind]
    calls = [(getattr(np, name), (x,)) for name in UNARY] + [(np.linalg.norm, (x,))]
    for name in NAMES:
        calls += [(getattr(np, name), pair) for pair in ((x, x), (2, x), (x.to_dense(), x))]
    right = 0
    for function, operands in calls:
        try:
            found = function(*operands)
        except TypeError as refusal:
            assert "to_dense()" in str(refusal), function  # noqa: PT017
            continue
        expected = function(*(item.to_dense() if item is x else item for item in operands))
        np.testing.assert_allclose(
            getattr(found, "to_dense", lambda f=found: f)(), expected, atol=1e-12
        )
        right += 1
    assert right >= 4


def test_object_arrays_of_trains(rng):
    x, y = train(rng, (3, 4), 2), train(rng, (3, 4), 2)
    for both in np.array([x, y]), np.array([x, y], object), np.append(np.full(1, x, object), y):
        assert both.shape == (2,)
        assert error(np.dot([2.0, 3.0], both).evaluate(), 2 * dense(x) + 3 * dense(y)) < 1e-14
        assert error((both * both).sum().evaluate(), dense(x) ** 2 + dense(y) ** 2) < 1e-14
    assert x in [np.float64(1), x]


def wave(bits=10):
    t = (np.arange(2**bits) + 0.5) / 2**bits
    values = 0.5 * np.sin(2 * np.pi * t) + 0.4 * np.sin(14 * np.pi * t**2)
    return TensorTrain.from_dense(values.reshape([2] * bits), rtol=1e-8)


def runge_kutta(f, u, dt=0.02):
    a = f(u)
    b = f(u + dt / 2 * a)
    c = f(u + dt / 2 * b)
    return u + dt / 6 * (a + 2 * b + 2 * c + f(u + dt * c))


@pytest.mark.parametrize("method", ["auto", "svd", "krp"])
@pytest.mark.parametrize("rtol", [1e-3, 1e-9])
@pytest.mark.slow
def test_a_lazy_runge_kutta_step(rng, method, rtol):
    u, A = wave(), TTOperator(physics.qtt_laplacian(10))
    matrix = A.to_dense()
    x = runge_kutta(lambda v: v - v * v * v - A @ v, u)
    truth = runge_kutta(lambda v: v - v**3 - matrix @ v, dense(u).ravel()).reshape(u.shape)
    y, info = krptt.round(x, rtol=rtol, method=method, rng=rng, full_output=True)
    assert error(y, truth) <= rtol
    assert info.error == pytest.approx(error(y, truth), rel=0.5)
    assert y.nbytes <= 1.1 * TensorTrain.from_dense(truth, rtol=rtol).nbytes


def test_all_that_takes_a_nested_expression(rng):
    u = wave()
    x, truth = (runge_kutta(lambda v: v - v**3, start) for start in (u, dense(u)))
    np.testing.assert_allclose(x.to_dense(), truth, atol=1e-13)
    assert (x[(1,) * 10], x.sum()) == pytest.approx((truth.flat[-1], truth.sum()))
    assert (krptt.norm(x), krptt.vdot(u, x)) == pytest.approx(
        (np.linalg.norm(truth), np.vdot(dense(u), truth))
    )
    assert error(krptt.round(x), truth) < 1e-12
    assert np.linalg.norm(dense(krptt.round(1e-200 * x, atol=1e-207) * 1e200) - truth) <= 1e-7
    best = error(TensorTrain.from_dense(truth, max_rank=4), truth)
    assert error(krptt.round(x, max_rank=4, rng=rng), truth) <= 1.2 * best
    with pytest.raises(MemoryError, match=r"round\(\)"):
        x.evaluate()


@pytest.mark.parametrize("case", ["peaked sibling", "cancellation", "rough operator"])
@pytest.mark.slow
def test_errors_of_the_stages_are_not_amplified_unnoticed(rng, case):
    t = (np.arange(4096) + 0.5) / 4096
    values = [np.exp(-30 * t) * np.sin(90 * t**2 + j) for j in (1, 2)] + [
        np.exp(20 * t) * np.cos(99 * t**3)
    ]
    u, v, w = (TensorTrain.from_dense(a.reshape([2] * 12), rtol=1e-13) for a in values)
    a, b, c = map(dense, (u, v, w))
    A = TTOperator(physics.qtt_laplacian(12))
    x, truth = {
        "peaked sibling": (u * v * w, a * b * c),
        "cancellation": (u * v * u - u * (1.00001 * u) * v, -1e-5 * a * a * b),
        "rough operator": (
            A @ (A @ (u * v)),
            (A.to_dense() @ (A.to_dense() @ (a * b).ravel())).reshape(a.shape),
        ),
    }[case]
    assert error(krptt.round(x, rtol=1e-3, rng=rng), truth) <= 1e-3


def test_what_cannot_fit_is_refused_at_once():
    core = np.broadcast_to(1e-3, (1500, 2, 1500))
    x = TensorTrain(
        [np.ones((1, 2, 1500)), *[np.ascontiguousarray(core)] * 60, np.ones((1500, 2, 1))]
    )
    for call in (
        (x * x).evaluate,
        lambda: krptt.round(x * x, method="svd"),
        lambda: krptt.norm(x * x),
    ):
        with pytest.raises(MemoryError, match=r"round\(\)"):
            call()


def test_the_stated_limit_of_vdot_shows_in_round():
    """At 40 bits the Laplacian of a smooth function is below the round-off of its terms."""
    turns = [
        np.stack([np.eye(2), [[np.cos(a), -np.sin(a)], [np.sin(a), np.cos(a)]]], 1)
        for a in np.pi * 0.5 ** np.arange(1, 41)
    ]
    x = TensorTrain([turns[0][1:], *turns[1:-1], turns[-1][:, :, :1]])
    image = TTOperator(physics.qtt_laplacian(40)) @ (x * x)
    assert abs(krptt.vdot(x * x, image)) < 1e-13 * krptt.norm(x) ** 2
    with pytest.warns(krptt.AccuracyWarning, match="round-off"):
        krptt.round(image, rtol=1e-2)


@pytest.mark.parametrize("function", ["round", "from_dense", "gmres"])
def test_a_loop_warns_once_and_gives_its_figures_as_attributes(rng, function):
    A = KroneckerOperator([[np.diag([1.0, 2, 3, 4]), None, None]])
    call = {
        "round": lambda x, **goal: krptt.round(x, max_rank=1, **goal),
        "from_dense": lambda x, **goal: TensorTrain.from_dense(dense(x), max_rank=1, **goal),
        "gmres": lambda x, **goal: krptt.gmres(A, x, maxiter=1, **{"rtol": 0} | goal)[0],
    }[function]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default")
        for step in range(1, 5):
            call(train(rng, (4,) * 3, 3), rtol=1e-8 / step)
        x = 1e6 * train(rng, (4,) * 3, 3)
        y = call(x, atol=1e-3)
    relative, absolute = (pickle.loads(pickle.dumps(item.message)) for item in caught)
    assert caught[0].filename == __file__
    assert (relative.tolerance, relative.absolute, "relative" in str(relative)) == (
        1e-8,
        False,
        True,
    )
    assert (absolute.tolerance, absolute.absolute, "absolute" in str(absolute)) == (
        1e-3,
        True,
        True,
    )
    assert absolute.error == pytest.approx(krptt.norm(x - (A @ y if function == "gmres" else y)))
