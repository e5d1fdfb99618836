"""The user's own start, checked."""

from collections.abc import Mapping, Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from dcmodel.errors import ModelError
from dcmodel.expressions.constants import as_floats, dense, first_bad_entry
from dcmodel.expressions.internals import leaf_value
from dcmodel.expressions.printing import shorten
from dcmodel.records import Array


def given_values(variables: Sequence[cp.Variable], x0: Any) -> dict[int, Array]:
    """The start of each variable that has one, from `x0` or else from its `.value`.

    A variable that `x0` maps to None has none, whatever its `.value`.
    """
    if x0 is not None and not isinstance(x0, Mapping):
        if len(variables) > 1:
            raise ModelError(
                f"The model has {len(variables)} variables ({_names(variables)}), so x0 must be a "
                "dict from variables to arrays, such as {x: [1, 2]}."
            )
        x0 = {variables[0]: x0}
    known = {variable.id for variable in variables}
    values, named = {}, set()
    for variable, value in (x0 or {}).items():
        if isinstance(variable, cp.Variable) and not variable.size:
            continue
        if not isinstance(variable, cp.Variable) or variable.id not in known:
            raise ModelError(
                f"x0 has the key {shorten(repr(variable), 60)}, which is not one of the model's "
                f"variables ({_names(variables)})."
            )
        named.add(variable.id)
        if value is not None:
            values[variable.id] = _checked(variable, value, f"x0 for {variable.name()}")
    for variable in variables:
        if variable.id not in named and leaf_value(variable) is not None:
            what = f"The value of {variable.name()}"
            values[variable.id] = _checked(variable, leaf_value(variable), what)
    return values


def _names(variables: Sequence[cp.Variable]) -> str:
    return shorten(", ".join(variable.name() for variable in variables[:20]), 100)


def _checked(variable: cp.Variable, value: Any, what: str) -> Array:
    try:
        array = as_floats(dense(value))
    except (TypeError, ValueError) as error:
        raise ModelError(f"{what} must be an array of numbers: {error}") from error
    if np.squeeze(array).shape != tuple(length for length in variable.shape if length != 1):
        raise ModelError(
            f"{what} has the shape {array.shape}, but the variable has the shape {variable.shape}."
        )
    fault = first_bad_entry(array)
    if fault:
        raise ModelError(f"{what} has {fault}. A start must be finite.")
    if array.imag.any() and not variable.is_complex():
        raise ModelError(f"{what} is complex, but the variable is real.")
    return array.reshape(variable.shape)
