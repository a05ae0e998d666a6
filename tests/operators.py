"""Random operators with their dense matrices."""

from functools import reduce

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from scipy.sparse.linalg import aslinearoperator
from support import dense_matrix, gaussian, random_cores

from krptt import KroneckerOperator, TTOperator


def kronecker_operator(rng, outputs, inputs, dtype):
    """Three terms with every kind of factor; some factors are shared between terms."""
    kinds = [np.asarray, scipy.sparse.coo_array, scipy.sparse.csr_matrix, aslinearoperator]
    pools = []
    for out, inp in zip(outputs, inputs, strict=True):
        matrices = [gaussian(rng, (out, inp), dtype) / 2 for _ in range(2)]
        pool = [(kinds[rng.integers(4)](matrix), matrix) for matrix in matrices]
        if out == inp:
            diagonal = np.diag(gaussian(rng, out, dtype))
            pool += [(None, np.eye(out))] * 2 + [(diagonal, diagonal)]
        pools.append(pool)
    terms = [[pool[rng.integers(len(pool))] for pool in pools] for _ in range(3)]
    matrix = sum(reduce(np.kron, [m.astype(np.result_type(m, "d")) for _, m in t]) for t in terms)
    return KroneckerOperator([[factor for factor, _ in term] for term in terms]), matrix


def tt_operator(rng, outputs, inputs, dtype):
    cores = random_cores(rng, list(zip(outputs, inputs, strict=True)), 2, dtype)
    return TTOperator(cores), dense_matrix(cores)
