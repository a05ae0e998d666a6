"""mdopt: the posterior of one error of a surface code."""

from unittest import mock

import numpy as np
import qecstruct
from mdopt.examples.decoding import decoding
from mdopt.mps.canonical import CanonicalMPS
from mdopt.optimiser.utils import ConstraintString, msro

from krptt import TensorTrain, TTOperator
from krptt.sweeps import CanonicalTrain


def surface_code(method, distance, cap, seed=1):
    def apply_constraints(mps, strings, tensors, chi_max, cut, strategy="Naive", **_):
        if strategy == "Optimised":
            touched = [np.isin(range(mps.num_sites), np.concatenate(string)) for string in strings]
            strings = [strings[k] for k in msro(np.array(touched, int))]
        psi = CanonicalTrain(TensorTrain(mps.tensors))
        for string in (ConstraintString(tensors, s) for s in strings):
            A = TTOperator([core.transpose(0, 3, 2, 1) for core in string.mpo()])
            psi.apply(A, min(string.flat()), max_rank=chi_max, atol=cut, method=method, rng=0)
            psi.normalize()
        cores = [core.copy() for core in psi.to_train().orthogonalize(0).cores]
        return CanonicalMPS(cores, 0, mps.tolerance, mps.chi_max)

    code = qecstruct.hypergraph_product(*[qecstruct.repetition_code(distance)] * 2)
    rng = np.random.default_rng(seed)
    error = decoding.generate_pauli_error_string(len(code), 0.1, rng=rng, error_model="Bitflip")
    settings = {"bias_type": "Bitflip", "bias_prob": 0.1, "contraction_strategy": "Optimised"}
    settings |= {"cut": 1e-8, "tolerance": 1e-8, "chi_max": cap, "silent": True}

    def own():
        return np.array(decoding.decode_css(code, error, **settings)[0])

    return own, mock.patch.object(decoding, "apply_constraints", apply_constraints)(own)
