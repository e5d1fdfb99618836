"""Arithmetic on single numbers, in plain Python.

A model built in a loop is mostly this, and each NumPy call would cost more than the work itself.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby
from math import isfinite
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from cvxpy.atoms.affine.unary_operators import NegExpression

from dcmodel.evaluation.form import Form
from dcmodel.expressions.walk import plain_number

MOST_TERMS = 64  # of a form that is worth turning into a dict
_FACTORS = range(3)  # that are taken off one term. A longer chain may be shared, and is read once.


@dataclass(slots=True)
class Scalar:
    """constant + Σ coefficient·z[column]. It is never changed."""

    terms: dict[int, float]
    constant: float
    size = 1

    @staticmethod
    def of(form: Form) -> "Scalar":
        terms: dict[int, float] = {}
        for column, value in zip(form.col.tolist(), form.val.tolist()):
            terms[column] = terms.get(column, 0.0) + value
        return Scalar(terms, float(form.const[0]))

    def scaled(self, factor: float) -> "Scalar":
        terms = {column: factor * value for column, value in self.terms.items()}
        return Scalar(terms, factor * self.constant)


def as_form(*scalars: Scalar) -> Form:
    pointers, columns, values = [0], list[int](), list[float]()
    for scalar in scalars:
        columns += scalar.terms
        values += scalar.terms.values()
        pointers.append(len(columns))
    constants = np.array([scalar.constant for scalar in scalars])
    return Form(np.array(pointers), np.array(columns, np.intp), np.array(values), constants)


def stacked(rows: Sequence[Form | Scalar]) -> Form:
    forms: list[Form] = []
    for kind, group in groupby(rows, type):
        run: list[Any] = list(group)
        forms += [as_form(*run)] if kind is Scalar else run
    return Form.stack(forms)


def summands(node: cp.Expression) -> tuple[float, list[cp.Expression], list[float]]:
    """Arithmetic as a number, plus other nodes times weights. A true product is its own summand."""
    constant, nodes, weights = 0.0, [], []
    for term in node.args if type(node) is AddExpression else (node,):
        weight = 1.0
        for _ in _FACTORS:
            kind = type(term)
            if kind is NegExpression:
                weight, term = -weight, term.args[0]
            elif kind is cp.multiply or kind is MulExpression:
                left, right = term.args
                if type(left) is cp.Constant and (factor := plain_number(left)) is not None:
                    weight, term = weight * factor, right
                elif type(right) is cp.Constant and (factor := plain_number(right)) is not None:
                    weight, term = weight * factor, left
                else:
                    break
            elif kind is DivExpression and (by := plain_number(term.args[1])) and isfinite(by):
                weight, term = weight / by, term.args[0]
            else:
                break
        if type(term) is cp.Constant and (number := plain_number(term)) is not None:
            constant += weight * number
        else:
            nodes.append(term)
            weights.append(weight)
    return constant, nodes, weights
