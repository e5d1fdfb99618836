"""Refuses a model that cannot fit in memory, before any of it is written out.

The figures are the least that compiling has been seen to take, so a model that fits is let through.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import MulExpression
from cvxpy.atoms.affine.broadcast_to import broadcast_to
from cvxpy.atoms.affine.diag import diag_vec
from cvxpy.atoms.affine.index import index, special_index
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.transpose import transpose
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.elementwise.elementwise import Elementwise

from dcmodel.errors import ModelError
from dcmodel.expressions.analysis import traits_of
from dcmodel.expressions.printing import show
from dcmodel.expressions.walk import post_order
from dcmodel.memory import memory_left

LARGE = 100_000  # entries, below which an expression is not worth weighing
_ENTRY_BYTES = 24
_SUMMAND_BYTES = 96  # more, for each term of a sum of several expressions with variables
_MERGED_BYTES = 120  # the same where they repeat one variable, so that the terms must be sorted
_MOVING = (NegExpression, Promote, broadcast_to, transpose, cp.reshape, index, special_index)


class TooLarge(ModelError, MemoryError):
    """A model that does not fit in the memory that the process may use."""


def too_large(node: cp.Expression, why: str) -> TooLarge:
    return TooLarge(
        f"The expression {show(node)} has {node.size:,} entries, and {why}. Write the model with "
        "fewer, for example over only the pairs that matter."
    )


@contextmanager
def naming_the_largest(large: list[cp.Expression]) -> Iterator[None]:
    """For a model that was let through, and runs out of memory all the same."""
    try:
        yield
    except MemoryError:
        if not large:
            raise
        node = max(large, key=lambda node: node.size)
        raise too_large(node, "the memory ran out while the model was compiled") from None


def require_room(expression: cp.Expression, read: dict[int, int | None]) -> None:
    """Raise `TooLarge` if a part of it alone needs more memory than is left.

    Args:
        read: For each node so far, None if some entry of it may be constant. Otherwise the `id` of
            the variable whose entries it repeats, or its own.
    """
    left = memory_left()
    for node in post_order([expression], lambda node: [a for a in node.args if id(a) not in read]):
        varying = [read[id(arg)] for arg in node.args if not traits_of(arg).constant]
        read[id(node)], each = _source(node, varying), _ENTRY_BYTES
        summands = [one for one in varying if one is not None and type(node) is AddExpression]
        if len(summands) > 1:
            merged = len(set(summands)) < len(summands)
            each += len(summands) * (_MERGED_BYTES if merged else _SUMMAND_BYTES)
        weightless = traits_of(node).constant or type(node) is diag_vec  # A product never forms it.
        needed = 0 if weightless else each * math.prod(node.shape)
        if needed > left:
            sizes = f"{needed / 2**30:.3g} GiB, where this process may use {left / 2**30:.3g}"
            raise too_large(node, f"needs at least {sizes}")


def _source(node: cp.Expression, varying: list[int | None]) -> int | None:
    if isinstance(node, cp.Variable):
        return None if node.attributes["diag"] or node.attributes["sparsity"] else id(node)
    if type(node) is AddExpression:
        return id(node) if any(varying) else None
    if not (varying and all(varying)):
        return None
    if isinstance(node, _MOVING) or _multiplies_by_ones(node):
        whole = node.size >= max(arg.size for arg in node.args)
        return varying[0] if whole else id(node)
    return id(node) if isinstance(node, Elementwise) else None


def _multiplies_by_ones(node: cp.Expression) -> bool:
    """That is how CVXPY broadcasts a row or a column."""
    if type(node) is not MulExpression or node.args[0].shape[-1:] != (1,):
        return False
    data = [arg.value for arg in node.args if type(arg) is cp.Constant]
    return bool(data) and isinstance(data[0], np.ndarray) and bool((data[0] == 1).all())
