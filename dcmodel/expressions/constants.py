"""The values of constants and parameters, checked."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from cvxpy.atoms.affine.hstack import Hstack
from cvxpy.atoms.affine.index import index
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.sum import Sum
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.affine.vstack import Vstack
from cvxpy.atoms.affine.wraps import Wrap
from cvxpy.atoms.elementwise.power import Power

from dcmodel.errors import ModelError
from dcmodel.expressions.internals import leaf_value
from dcmodel.expressions.walk import operands, post_order
from dcmodel.records import Array

# The `numeric` of other atoms fills a sparse operand in, fails on it, or misreads it.
_TAKE_SPARSE = (MulExpression, NegExpression, Sum, Wrap, index, cp.multiply)
_ENTRYWISE: dict[type, Callable] = {cp.real: np.real, cp.imag: np.imag, cp.conj: np.conj}


def is_sparse(value: Any) -> bool:
    """SciPy's own test is slow to say no, which a model built in a loop would feel."""
    return type(value) is not np.ndarray and sp.issparse(value)


def dense(value: Any) -> Array:
    return value.toarray() if is_sparse(value) else np.asarray(value)


def as_floats(value: Any) -> Any:
    """Double precision, real or complex, dense or sparse as given."""
    if not is_sparse(value):
        value = np.asarray(value)
    elif hasattr(value, "indptr") and not value.has_canonical_format:
        # SciPy sorts in place when it needs to, which scrambles all that share only the entries.
        value = value.copy()
        value.sum_duplicates()
    return value.astype(complex if value.dtype.kind == "c" else float, copy=False)


def parameter_value(parameter: cp.Parameter) -> Any:
    if isinstance(parameter, cp.CallbackParam):
        value = parameter.value
    elif parameter.sparse_idx is not None and parameter.ndim == 2:
        value = parameter.value_sparse
    else:
        value = leaf_value(parameter)
    if value is None:
        raise ModelError(
            f"The parameter {parameter.name()} has no value. Set its .value before solving."
        )
    return as_floats(value)


def constant_value(expression: cp.Expression, memo: dict[int, Any] | None = None) -> Any:
    """The value of an expression without variables. Sparse data stays sparse."""
    memo = {} if memo is None else memo
    nodes: Iterable[cp.Expression] = [*operands(expression), expression]
    if any(arg.args for arg in operands(expression)):
        nodes = post_order([expression], lambda node: () if id(node) in memo else operands(node))
    for node in nodes:
        if id(node) not in memo and not isinstance(node, cp.Variable):
            evaluate_into(memo, node)
    return memo[id(expression)]


def evaluate_into(memo: dict[int, Any], node: cp.Expression) -> None:
    """Enter a node's value under its id, given those of its operands."""
    if node.args and node.size and all(id(arg) in memo for arg in node.args):
        memo[id(node)] = applied(node, *[memo[id(arg)] for arg in node.args])
    elif isinstance(node, cp.Parameter):
        memo[id(node)] = _fitted(parameter_value(node), node)
    elif node.size == 0:
        memo[id(node)] = np.zeros(node.shape)
    elif isinstance(node, Power) and node.p.value == 0:  # constant, whatever its base
        memo[id(node)] = np.ones(node.shape)
    elif not node.args:
        memo[id(node)] = _fitted(node.value, node)
    # Otherwise it has variables, so an atom above it must be ignoring it.


def _fitted(value: Any, node: cp.Expression) -> Any:
    value = as_floats(value)
    if is_sparse(value) and node.ndim != 2:
        value = value.toarray()
    return value if value.shape == node.shape else value.reshape(node.shape)


def applied(node: cp.Expression, *values: Any) -> Any:
    """The atom's value on operands with these values."""
    if type(node) is Promote:  # Filled in, a number that scales a sparse matrix would be huge.
        return np.broadcast_to(dense(values[0]).reshape(()), node.shape)
    with np.errstate(all="ignore"):
        sparse = any(map(is_sparse, values))
        return _fitted(_on_sparse(node, values) if sparse else node.numeric(list(values)), node)


def _on_sparse(node: cp.Expression, values: Sequence[Any]) -> Any:
    kind = type(node)
    if kind in (cp.maximum, cp.minimum, cp.multiply, DivExpression) and len(values) == 2:
        matrix, other = sorted(values, key=sp.issparse, reverse=True)
        single = not sp.issparse(other) and other.size and not any(other.strides)
        if single and matrix.shape == node.shape:
            number = other.flat[0]
            if kind is not DivExpression:
                return getattr(matrix, kind.__name__)(number)
            if matrix is values[0] and number != 0:
                return matrix / number
    if kind in _ENTRYWISE:
        return _ENTRYWISE[kind](values[0])
    if kind is cp.transpose and node.ndim == 2:
        return values[0] if node.axes is not None and node.axes[0] % 2 == 0 else values[0].T
    if kind is AddExpression and all(sp.issparse(v) and v.shape == node.shape for v in values):
        return sum(values[1:], values[0])
    if node.ndim == 2 and kind in (Hstack, Vstack):
        blocks = [sp.csr_array(v if sp.issparse(v) else np.atleast_2d(v)) for v in values]
        return (sp.hstack if kind is Hstack else sp.vstack)(blocks, format="csr")
    if isinstance(node, _TAKE_SPARSE) and max(np.ndim(value) for value in values) <= 2:
        return node.numeric([sp.csr_array(v) if sp.issparse(v) else v for v in values])
    return node.numeric([dense(value) for value in values])


def same_values(new: Any, old: Any) -> bool:
    if is_sparse(new) and is_sparse(old):
        return bool((new != old).nnz == 0)
    return not (is_sparse(new) or is_sparse(old)) and np.array_equal(new, old)


def first_bad_entry(value: Any, allow_infinite: bool = False) -> str | None:
    """Describe the first NaN or infinity, such as "NaN at [2, 0]"."""
    entries = value.data if is_sparse(value) else np.asarray(value)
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
