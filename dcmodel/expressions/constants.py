"""The values of constants and parameters, checked."""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.elementwise.power import Power

from dcmodel.errors import ModelError
from dcmodel.expressions.internals import leaf_value
from dcmodel.expressions.walk import operands, post_order
from dcmodel.records import Array


def dense(value: Any) -> Array:
    return value.toarray() if sp.issparse(value) else np.asarray(value)


def as_floats(value: Any) -> Any:
    """Double precision, real or complex, dense or sparse as given."""
    value = value if sp.issparse(value) else np.asarray(value)
    return value.astype(complex if value.dtype.kind == "c" else float, copy=False)


def parameter_value(parameter: cp.Parameter) -> Any:
    value = parameter.value if isinstance(parameter, cp.CallbackParam) else leaf_value(parameter)
    if value is None:
        raise ModelError(
            f"The parameter {parameter.name()} has no value. Set its .value before solving."
        )
    return as_floats(value)


def constant_value(expression: cp.Expression, memo: dict[int, Any] | None = None) -> Any:
    """The value of an expression without variables. Sparse data stays sparse."""
    memo = {} if memo is None else memo
    for node in post_order([expression], lambda node: () if id(node) in memo else operands(node)):
        if id(node) in memo or isinstance(node, cp.Variable):
            continue
        if isinstance(node, cp.Parameter):
            value = parameter_value(node)
        elif node.size == 0:
            value = np.zeros(node.shape)
        elif isinstance(node, Power) and node.p.value == 0:  # constant, whatever its base
            value = np.ones(node.shape)
        elif not node.args:
            value = node.value
        elif any(id(arg) not in memo for arg in node.args):
            continue  # It has variables, so an atom above it must be ignoring it.
        else:
            value = _apply(node, [memo[id(arg)] for arg in node.args])
        value = as_floats(value)
        memo[id(node)] = value if value.shape == node.shape else value.reshape(node.shape)
    return memo[id(expression)]


def _apply(node: cp.Expression, values: list[Any]) -> Any:
    with np.errstate(all="ignore"):
        if any(map(sp.issparse, values)):
            if type(node) in (cp.maximum, cp.minimum) and len(values) == 2:
                first, second = sorted(values, key=sp.issparse, reverse=True)
                if not np.ndim(second):
                    return getattr(first, type(node).__name__)(second.item())
            if not node.is_atom_affine():
                values = [dense(value) for value in values]
        return node.numeric(values)


def first_bad_entry(value: Any, allow_infinite: bool = False) -> str | None:
    """Describe the first NaN or infinity, such as "NaN at [2, 0]"."""
    entries = value.data if sp.issparse(value) else np.asarray(value)
    if np.isfinite(entries).all():
        return None
    if sp.issparse(value):
        value = sp.coo_array(value)
        entries = value.data
    bad = np.isnan(entries) if allow_infinite else ~np.isfinite(entries)
    if not bad.any():
        return None
    where = tuple(np.argwhere(bad)[0]) if entries.ndim else ()
    kind = "NaN" if np.isnan(entries[where]) else "infinity"
    if sp.issparse(value):
        where = tuple(axis[where] for axis in value.coords)
    return f"{kind} at {[int(i) for i in where]}" if where else kind
