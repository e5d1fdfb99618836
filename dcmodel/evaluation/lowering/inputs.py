"""The expressions of parameters that a lowered model reads, and their refreshing."""

from collections.abc import Collection, Mapping
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.index import index, special_index
from cvxpy.atoms.affine.promote import Promote

from dcmodel.evaluation.lowering.coefficients import Coefficients
from dcmodel.evaluation.lowering.data import Data, Stale, Varying
from dcmodel.expressions.constants import (
    applied,
    constant_value,
    dense,
    evaluate_into,
    first_bad_entry,
)
from dcmodel.expressions.walk import inputs, post_order

_REARRANGING = (index, special_index, Promote, cp.broadcast_to, cp.reshape, cp.transpose)
_LONGEST_CHAIN = 8  # of rearrangements, which are followed by recursion


class Inputs:
    """Turns expressions without variables into `Data`, and keeps those that vary up to date.

    Args:
        values: The values of parameters, by the `id` of each. Any other is read from CVXPY.
    """

    def __init__(self, coefficients: Coefficients, values: Mapping[int, Any]) -> None:
        self.coefficients = coefficients
        self.values: dict[int, Any] = dict(values)  # of every constant node, by its id
        self.varying: dict[int, cp.Expression] = {}  # the nodes with parameters, operands first
        self.read: dict[int, Varying] = {}  # those that are computed anew
        self._views: dict[int, Data] = {}
        self._seen: set[int] = set()
        self._affected: tuple[frozenset[int], list[cp.Expression], list[int]] = frozenset(), [], []

    def value(self, node: cp.Expression) -> Any:
        return constant_value(node, self.values)

    def varies(self, expression: cp.Expression) -> bool:
        if id(expression) in self._seen or all(
            type(a) is cp.Constant for a in inputs(expression) or [expression]
        ):
            return id(expression) in self.varying
        for node in post_order([expression], seen=self._seen):
            if isinstance(node, cp.Parameter) or any(id(a) in self.varying for a in inputs(node)):
                self.varying[id(node)] = node
        return id(expression) in self.varying

    def data(self, node: cp.Expression, chain: int = 0) -> Data:
        if not self.varies(node):
            return Data(self.value(node))
        if id(node) not in self._views:
            if type(node) in _REARRANGING and chain < _LONGEST_CHAIN:
                source = self.data(node.args[0], chain + 1)
                self._views[id(node)] = source.rearranged(partial(applied, node))
            else:
                self.read[id(node)] = Varying(self.value(node), self.coefficients)
                self._views[id(node)] = self.read[id(node)]
        return self._views[id(node)]

    def finish(self) -> None:
        """Forget what no refresh will need."""
        needed = {id(arg) for node in self.varying.values() for arg in inputs(node)}
        needed |= self.varying.keys()
        self.values = {key: value for key, value in self.values.items() if key in needed}
        self._views, self._seen = {}, set()

    def refresh(self, changed: Mapping[int, Any]) -> None:
        """Take these new values of parameters, by the `id` of each. May raise `Stale`."""
        outdated, read = self._affected_by(changed)
        self.values.update(changed)
        for node in outdated:
            evaluate_into(self.values, node)
        with np.errstate(all="ignore"):
            for key in read:
                data, value = self.read[key], self.values[key]
                if _not_finite(value) != _not_finite(data.value):
                    raise Stale  # Lowering checks the data, and knows where infinity is allowed.
                data.refresh(value)

    def _affected_by(self, parameters: Collection[int]) -> tuple[list[cp.Expression], list[int]]:
        """The nodes that depend on these, and those of them that are read. A sweep repeats it."""
        if self._affected[0] != frozenset(parameters):
            affected, outdated = set(parameters), []
            for key, node in self.varying.items():
                if any(id(arg) in affected for arg in inputs(node)):
                    affected.add(key)
                    outdated += [node] if key in self.values else []
            read = [key for key in self.read if key in affected]
            self._affected = frozenset(parameters), outdated, read
        return self._affected[1:]


def _not_finite(value: Any) -> bytes:
    """The same for two values that have the same infinities in the same places."""
    if not first_bad_entry(value):
        return b""
    return np.where(np.isfinite(dense(value)), 0.0, dense(value)).tobytes()
