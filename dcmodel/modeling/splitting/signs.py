"""The signs of expressions, from the bounds of their variables and from the constraints."""

from collections.abc import Sequence
from functools import cached_property

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.index import index, special_index
from cvxpy.atoms.affine.promote import Promote
from cvxpy.constraints import Inequality

from dcmodel.expressions.analysis import analyse
from dcmodel.expressions.constants import constant_value, dense
from dcmodel.expressions.internals import with_arguments
from dcmodel.expressions.likeness import typed_alike
from dcmodel.expressions.walk import has_parameters, post_order
from dcmodel.records import Array


class Signs:
    """Reads the convex constraints that compare an expression with numbers."""

    def __init__(self, constraints: Sequence[cp.Constraint] = ()) -> None:
        self.constraints = constraints

    @cached_property
    def _limits(self) -> list[tuple[cp.Expression, Array, int]]:
        """Each expression, its limit, and 1 for a floor or −1 for a cap."""
        limits = []
        for constraint in self.constraints:
            if type(constraint) is Inequality and constraint.is_dcp():
                small, large = constraint.args
                for limited, limit, side in ((large, small, 1), (small, large, -1)):
                    if limit.is_constant() and not has_parameters(limit):
                        limits.append((limited, dense(constant_value(limit)), side))
        return limits

    @cached_property
    def _bounded(self) -> dict[int, cp.Variable]:
        """For each variable that a constraint bounds, a twin that has those bounds itself."""
        boxes: dict[int, list[Array]] = {}
        for limited, limit, side in self._limits:
            indexed = isinstance(limited, index | special_index)
            variable = limited.args[0] if indexed else limited
            if type(variable) is cp.Variable and limit.size <= limited.size:
                box = boxes.setdefault(
                    variable.id, [np.array(dense(b)) for b in variable.get_bounds()]
                )
                key = limited.get_data()[-1] if indexed else ...
                ends, tighter = (box[0], np.maximum) if side > 0 else (box[1], np.minimum)
                ends[key] = tighter(ends[key], limit)
        open_boxes = {key: box for key, box in boxes.items() if (box[0] <= box[1]).all()}
        return {key: cp.Variable(box[0].shape, bounds=box) for key, box in open_boxes.items()}

    def of(self, expression: cp.Expression) -> int:
        """1 if no entry is negative, −1 if none is positive, and otherwise 0."""
        while type(expression) is Promote:
            expression = expression.args[0]
        if analyse(expression).is_nonneg() or expression.is_nonpos():
            return 1 if expression.is_nonneg() else -1
        for limited, limit, side in self._limits:
            if (side * limit >= 0).all() and typed_alike(limited, expression):
                return side
        if expression.is_complex() or has_parameters(expression):
            return 0
        lower, upper = map(dense, self._twin(expression).get_bounds())
        return 1 if (lower >= 0).all() else -1 if (upper <= 0).all() else 0

    def _twin(self, expression: cp.Expression) -> cp.Expression:
        twins: dict[int, cp.Expression] = {}
        for node in post_order([expression]):
            twin = node
            if isinstance(node, cp.Variable):
                twin = self._bounded.get(node.id, node)
            elif any(twins.get(id(arg), arg) is not arg for arg in node.args):
                twin = analyse(with_arguments(node, [twins[id(arg)] for arg in node.args]))
            twin.get_bounds()  # From the leaves up, so that CVXPY need not recurse.
            twins[id(node)] = twin
        return twins[id(expression)]
