"""Seeded inputs for rounding at a cap, most of them built so that the operand is a bad guess.

Each family gives the expression, the same tensor formed by NumPy, and the cap.
"""

import functools

import numpy as np

import krptt
from krptt import TensorTrain, TTOperator

from .. import reference as ref
from . import families, physics


@functools.cache
def _quenched(d, rank, tilt):
    return physics.quench(d, [4], rank, tilt=tilt)[0]


def _spins(m):
    """A Trotter step, and a saturated state that has a definite charge half of the time."""
    d, rank = m.pick((14, 18)), m.pick((20, 24, 32))
    state = _quenched(d, rank, m.pick((0.0, 0.2)))
    return physics.trotter_step(d, m.between(0.05, 0.5)), state, rank


def _product(operator, state, cap):
    return TTOperator(operator) @ TensorTrain(state), ref.apply(operator, state), cap


def _then(matrices, operator):
    return [np.einsum("ki,aijb->akjb", u, core) for u, core in zip(matrices, operator, strict=True)]


def _operator(m, d, rank, outputs, inputs):
    """Near rank 1, with each further rank index weaker than the last."""
    weights, ranks = m.between(0.02, 0.7) ** np.arange(rank), [1, *[rank] * (d - 1), 1]
    return [
        m.normal(ranks[k], outputs, inputs, ranks[k + 1]) * weights[: ranks[k + 1]]
        for k in range(d)
    ]


def _state(m, d, n, rank):
    return ref.add(m.decaying(d, n, 2, rank // 2, m.between(0.5, 6)))


def trotter_step(m):
    """The guess is good."""
    return _product(*_spins(m))


def spin_flip(m):
    """All spins, one, or a random half are flipped after the step."""
    step, state, cap = _spins(m)
    flips = m.rng.permutation(len(step)) < m.pick((1, len(step) // 2, len(step)))
    return _product(_then([np.eye(2)[:: -1 if f else 1] for f in flips], step), state, cap)


def rotated_basis(m):
    """Each spin is turned by its own random unitary."""
    step, state, cap = _spins(m)
    return _product(_then([np.linalg.qr(m.normal(2, 2))[0] for _ in step], step), state, cap)


def hidden_branch(m):
    """Beside the step, a smaller state of rank 1 to 20 of which the operand knows nothing."""
    x, cores, cap = trotter_step(m)
    branch = m.train(len(cores), 2, m.pick((1, 4, 12, 20)), m.between(1e-3, 1))
    return x + TensorTrain(branch), ref.add([cores, branch]), cap


def zero_operand(m):
    """The largest train is zero, or has the weight zero."""
    step, state, cap = _spins(m)
    x, cores, _ = _product(step, ref.round_classical(state, max_rank=cap - 4), cap)
    decoy = m.train(len(step), 2, cap)
    if m.rng.random() < 0.5:
        return x + 0 * TensorTrain(decoy), cores, cap
    decoy[m.rng.integers(len(step))] *= 0
    return x + TTOperator(step) @ TensorTrain(decoy), cores, cap


def dead_indices(m):
    """Up to half of the operand's bond indices lead to zeros, on the left or on the right."""
    step, state, cap = _spins(m)
    state, share = [core.copy() for core in state], m.between(0.05, 0.5)
    for k in range(5, len(state) - 4):
        dead = np.flatnonzero(m.rng.random(len(state[k]) - 4) < share) + 4
        (state[k] if m.rng.random() < 0.5 else state[k - 1].T)[dead] = 0
    return _product(step, state, cap // 2 + m.rng.integers(cap // 2 + 1))


def scaled_indices(m):
    """The operand's bond indices are shuffled, and scaled by up to 2^±300."""
    step, state, cap = _spins(m)
    span, scaled = m.pick((6, 18, 60, 300)), list(state)
    for k in range(1, len(state)):
        order = m.rng.permutation(len(state[k]))
        scales = np.exp2(m.rng.integers(-span, span, len(order)))
        scaled[k - 1] = scaled[k - 1][:, :, order] * scales
        scaled[k] = scaled[k][order] / scales[:, None, None]
    return TTOperator(step) @ TensorTrain(scaled), ref.apply(step, state), cap


def other_cap(m):
    """A step or the Hamiltonian, to between a fifth of the operand's rank and twice it."""
    step, state, rank = _spins(m)
    operator = m.pick((step, physics.heisenberg(len(step))))
    return _product(operator, state, round(rank * m.between(0.2, 2)))


def rectangular(m):
    """The operator changes the mode sizes."""
    d, inputs, rank = m.pick((3, 5, 8)), m.pick((4, 6, 9)), m.pick((16, 24))
    operator = _operator(m, d, 5, inputs + m.pick((-1, 2, 20)), inputs)
    return _product(operator, _state(m, d, inputs, rank), m.pick((rank // 2, rank)))


def euler_step(m):
    """u + dt A u, down to a dt whose effect single precision cannot hold."""
    _, state, cap = _spins(m)
    product, cores, _ = _product(physics.heisenberg(len(state)), state, cap)
    dt = m.between(1e-9, 1) * m.pick((-1, 1j))
    return TensorTrain(state) + dt * product, ref.add([state, ref.scaled(cores, dt)]), cap


def residual(m):
    """A u − b, where b is most of A u: what is left is unlike either."""
    x, cores, cap = trotter_step(m)
    near = ref.round_classical(cores, max_rank=m.pick((cap // 2, cap)))
    return x - TensorTrain(near), ref.add([cores, ref.scaled(near, -1)]), cap


def entrywise_product(m):
    d, n, rank = m.pick(((4, 12, 12), (8, 4, 12), (14, 2, 12)))
    first, second = _state(m, d, n, rank), _state(m, d, n, rank - 2)
    return TensorTrain(first) * TensorTrain(second), ref.hadamard(first, second), m.pick((12, 20))


def plateau(m):
    """A stored train: as many equal terms as the cap, and then a flat tail a little below."""
    (d, n), cap = m.pick(((2, 300), (3, 150), (5, 30))), m.pick((4, 16, 48))
    tail = m.train(d, n, m.pick((cap, 2 * cap)) + 64, m.between(0.02, 2))
    cores = ref.add([m.train(d, n, cap), tail])
    return TensorTrain(cores), cores, cap


def stored(m):
    """The stored trains of the study of tolerances, to a rank that one of those would give."""
    names = "geometric", "algebraic", "noise_floor", "hidden_term", "bad_gauge", "skewed_gauge"
    case = getattr(families, m.pick(names))(m)
    rank = max(map(len, ref.round_classical(case.cores, max(case.rtol, 1e-9))))
    return case.x, case.cores, max(1, min(rank, max(map(len, case.cores)) // 3))


def long_chain(m):
    """150 spins under a weak step."""
    cap = m.pick((16, 20))
    state = _quenched(150, cap, 0.2)
    return _product(physics.trotter_step(150, m.between(0.02, 0.3)), state, cap)


def steep_spectrum(m):
    """Terms of rank 1 that fall by up to 12 decades within the cap, which the operand holds.

    A branch with a flat spectrum hides near the error or far above it. Half are stored trains.
    """
    (d, n), cap = m.pick(((5, 16), (12, 8), (30, 3))), m.pick((8, 12, 20))
    error = m.between(1e-12, 1e-4)
    terms = [m.train(d, n, 1, error ** (j / cap)) for j in range(2 * cap - 1)]
    size, pieces = error * m.pick((m.between(0.01, 3), m.between(1, 1e4))), m.pick((1, 1, 3, 30))
    branch = [m.train(d, n, m.pick((1, 2, 6)), size / pieces**0.5) for _ in range(pieces)]
    parts = [ref.add(terms[:cap]), ref.add(terms[cap:]), *branch]
    cores = ref.add(parts)
    x = TensorTrain(cores) if m.rng.random() < 0.5 else sum(map(TensorTrain, parts))
    return x, cores, cap


FAMILIES = {
    family.__name__.replace("_", " "): family
    for family in (
        trotter_step,
        spin_flip,
        rotated_basis,
        hidden_branch,
        zero_operand,
        dead_indices,
        scaled_indices,
        other_cap,
        rectangular,
        euler_step,
        residual,
        entrywise_product,
        plateau,
        stored,
        long_chain,
        steep_spectrum,
    )
}


def make(name, index, seed=0) -> tuple[krptt.Expression, list, int]:
    return FAMILIES[name](families.Maker([seed, 1000 + list(FAMILIES).index(name), index]))
