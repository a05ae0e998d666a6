"""Why a method stopped short of its tolerance. Each value is the text of the warning."""

import enum


class Stop(enum.Enum):
    MAX_RANK = "max_rank is too small"
    MAXITER = "maxiter={maxiter} was reached"
    ROUND_OFF = "that is below the round-off of {dtype}"
    CANCELLATION = "that is below the round-off of {dtype}, after any cancellation in x"
    PUBLISHED_RULE = "the published stopping rule spent more than the tolerance"
    NESTING = "its nested products could amplify the errors of their factors; round those yourself"
    # Sampling.
    STILL_CHANGING = "the train fits its samples but still changes from sweep to sweep"
    NOISY = "the train contradicts samples of f, which is too noisy or irregular"
    ALL_ZERO = "f was zero at every sample; give pivots where it is not"
    # Iterations.
    CALLBACK = "the callback stopped it"  # the caller knows, so this gives no warning
    STAGNATED = "it stagnated"
    STAGNATED_AT_MAX_RANK = "it stagnated: max_rank is too small"
    STAGNATED_AT_ROUND_OFF = "it stagnated at the round-off of {dtype}, which A amplifies"
    SINGULAR = "it stagnated: A is singular, or nearly so"
    SINGULAR_AT_ROUND_OFF = "it stagnated at the round-off of {dtype}: A is singular, or nearly so"
    ZERO_EIGENVALUE = "it stagnated at the round-off of {dtype}; an eigenvalue near 0 needs atol"
    # Flows.
    AMPLIFYING_GATES = "gates that are not unitary could amplify what was cut"
    AMPLIFYING_FLOW = "the flow could amplify what its steps cut, or the round-off of {dtype}"
    FIXED_STEPS = "steps of dt outrun the growth of the ranks, or meet the round-off of {dtype}"

    def text(self, **figures: object) -> str:
        return self.value.format(**figures)
