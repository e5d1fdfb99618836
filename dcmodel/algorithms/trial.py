"""Rules for the step that a line search tries first."""

from dcmodel.algorithms.protocol import Rule, State

LARGEST_STEP = 1e12


def previous(state: State) -> float:
    """The last accepted step, as in the paper. It never grows."""
    return state.last_step


def constant(state: State) -> float:
    """λ₋₁ every time."""
    return state.step


def adaptive(state: State) -> float:
    """The last step, doubled after two acceptances at the first try, and at least min(1, λ₋₁)."""
    recent = state.history[-2:]
    easy = len(recent) == 2 and all(row.step > 0 and row.backtracks == 0 for row in recent)
    step = state.last_step * (2 if easy else 1)
    return min(max(step, min(1.0, state.step)), LARGEST_STEP)


TRIALS: dict[str, Rule] = {"previous": previous, "constant": constant, "adaptive": adaptive}


def resolve_trial(trial: str | Rule) -> Rule:
    """The rule for a name, or the user's own."""
    if callable(trial):
        return trial
    if isinstance(trial, str) and trial.lower() in TRIALS:
        return TRIALS[trial.lower()]
    names = ", ".join(map(repr, TRIALS))
    raise ValueError(f"trial must be one of {names} or a function of a State, but it is {trial!r}.")
