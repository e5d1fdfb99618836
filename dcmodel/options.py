"""The error for an option that does not exist, with the name that was probably meant."""

import difflib
import inspect
from collections.abc import Callable, Collection, Iterable
from functools import wraps
from typing import ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")

DESCENT_OPTIONS = frozenset(
    {"sigma", "tol", "max_iter", "time_limit", "seed", "callback", "trace", "verbose", "penalty"}
)
_ADAPTS = "The penalty weight adapts by itself, and penalty sets the first one."
DCCP_OPTIONS = {
    "ep": "Write tol.",
    "tau_ini": "Write penalty, or leave it out.",
    "tau": "Write penalty, or leave it out.",
    "mu": _ADAPTS,
    "tau_max": _ADAPTS,
    "max_slack": "Leave it out, as feasibility is judged on your own constraints.",
    "k_ccp": "Write budget, for a search.",
    "ccp_times": "Write budget, for a search.",
    "k_ini": "Write budget, for a search.",
    "parallel": "Write n_jobs, for a search.",
    "max_workers": "Write n_jobs, for a search.",
    "mp_context": "Choose the workers with joblib.parallel_config.",
    "verify_dccp": "Leave it out, as every model is checked.",
}
_ELSEWHERE = {
    "algorithm": "Write method.",
    "budget": "It belongs to search().",
    "n_jobs": "It belongs to search() and prove().",
    "gap": "It belongs to prove().",
}
_MISTYPED = 0.75  # how like an option a name must be, to be taken for a slip


def advice(name: str, known: Collection[str]) -> str:
    """What to write in place of this name, or nothing if it resembles no option."""
    if name in DCCP_OPTIONS:
        return f"It is an option of dccp. {DCCP_OPTIONS[name]}"
    close = difflib.get_close_matches(name, known, n=1, cutoff=_MISTYPED)
    return f"Did you mean {close[0]}?" if close else ""


def _advice_in_place(name: str, known: Collection[str]) -> str:
    if found := advice(name, known):
        return found
    meant = difflib.get_close_matches(name, _ELSEWHERE, n=1, cutoff=_MISTYPED)
    if meant and meant[0] not in known:
        slip = "" if name == meant[0] else f"Did you mean {meant[0]}? "
        return slip + _ELSEWHERE[meant[0]]
    return f"Its options are {', '.join(sorted(known))}."


def checks_options(
    passed_on: Iterable[str] = (),
) -> Callable[[Callable[Arguments, Returned]], Callable[Arguments, Returned]]:
    """Refuse any keyword that the function neither names nor passes on."""

    def decorate(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
        known = {*inspect.signature(function).parameters, *passed_on} - {"self", "options"}

        @wraps(function)
        def checked(*arguments: Arguments.args, **options: Arguments.kwargs) -> Returned:
            for name in options:
                if name not in known:
                    hint = _advice_in_place(name, known)
                    raise TypeError(f"{function.__name__}() has no option {name}. {hint}")
            return function(*arguments, **options)

        return checked

    return decorate
