"""A stored operator on a train of rank 1, whose cores are formed and not pushed through."""

import itertools

import numpy as np
import pytest
from support import DTYPES, METHODS, dense, dense_matrix, eps, error, random_cores, train

import krptt
from krptt import TensorTrain, TTOperator

OUTPUTS, INPUTS = (7, 9, 8, 9, 6), (2, 3, 1, 4, 2)
# Too high for the compiled sweep of small inputs.
RANK = 70


def image(rng, of_operator="float64", of_train="float64"):
    cores = random_cores(rng, list(zip(OUTPUTS, INPUTS, strict=True)), RANK, of_operator)
    x = train(rng, INPUTS, 1, of_train)
    return TTOperator(cores), x, (dense_matrix(cores) @ dense(x).ravel()).reshape(OUTPUTS)


@pytest.mark.parametrize("dtypes", [*itertools.product(DTYPES, repeat=2)])
def test_the_image_has_the_wider_precision(rng, dtypes):
    A, x, truth = image(rng, *dtypes)
    allowed, y = 200 * eps(np.result_type(*dtypes)), train(rng, OUTPUTS, 3, dtypes[1])
    size = np.linalg.norm(truth)
    assert error((A @ x).evaluate(), truth) < allowed
    assert abs(krptt.norm(A @ x) / size - 1) < allowed
    product = np.vdot(dense(y), truth)
    assert abs(krptt.vdot(y, A @ x) - product) < allowed * size * np.linalg.norm(dense(y))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("dtype", ["float64", "complex128"])
def test_rounding_inside_a_sum_and_a_product(rng, method, dtype):
    A, x, truth = image(rng, "float64", dtype)
    y = train(rng, OUTPUTS, 2, dtype)
    for expression, wanted in (A @ x - y, truth - dense(y)), (y * (A @ x), dense(y) * truth):
        assert error(krptt.round(expression, rtol=0.05, method=method, rng=rng), wanted) <= 0.05


@pytest.mark.parametrize("power", [-900, -90, 90, 900])
def test_factors_far_from_one(rng, power):
    A, x, truth = image(rng)
    B = TTOperator([core * 2.0**power for core in A.cores])
    y = TensorTrain([core * 2.0**power for core in x.cores])
    wanted = np.log(np.linalg.norm(truth)) + 2 * len(INPUTS) * power * np.log(2)
    assert krptt.log_norm(B @ y) == pytest.approx(wanted, rel=1e-13)
