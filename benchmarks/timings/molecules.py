"""The operators of molecules, and the ground states of two of them beside block2."""

from functools import partial

import krptt

from ..inputs import molecules
from ..tools.memory import traced
from ..tools.report import print_table
from ..tools.timing import race, run_parts
from . import block2_runs

# The converged energy, and the least cap with which `eigsh` comes within `ALLOWED` of it.
CHAINS = {"h8": (-4.33606565, 64), "h10": (-5.41539332, 100)}
ALLOWED = 1e-6


def operators(repeats):
    rows = []
    for name in "h8", "h10", "n2":
        terms = molecules.terms(name)

        def build(name=name, terms=terms):
            return krptt.round(molecules.hamiltonian(name, terms))

        seconds, H = race({name: build}, repeats)[name]
        rows.append(
            [name, len(terms), f"{seconds:.2f}", f"{traced(build)[1] / 1e6:.0f}", max(H.ranks)]
        )
    print_table(["molecule", "terms", "s", "peak MB", "rank"], rows, "molecule-operators")


def by_eigsh(name, terms, cap):
    H, x0 = molecules.hamiltonian(name, terms), molecules.first_guess(name)
    (energy,), (psi,), _ = krptt.eigsh(H, x0=x0, max_rank=cap, search=False, rng=0)
    return energy + molecules.integrals(name)["core"], max(psi.ranks)


def ground_states(repeats):
    rows = []
    for name, (exact, cap) in CHAINS.items():
        settings = block2_runs.HYDROGEN | {"file": str(molecules.FOLDER / f"{name}.npz")}
        calls = {"krptt": partial(by_eigsh, name, molecules.terms(name), cap)}
        calls |= block2_runs.runs({"block2": settings}, exact + ALLOWED)
        for library, timing in race(calls, repeats).items():
            (energy, rank), seconds = timing.result, block2_runs.seconds(calls[library], timing)
            rows.append([name, library, f"{seconds:.2f}", f"{energy - exact:.0e}", rank])
    header = ["molecule", "library", "s", "error of the energy", "rank"]
    print_table(header, rows, "molecule-states")


if __name__ == "__main__":
    run_parts(__doc__, operators, ground_states)
