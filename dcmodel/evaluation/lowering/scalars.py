"""Arithmetic on single numbers, in plain Python.

A model built in a loop is mostly this, and each NumPy call would cost more than the work itself.
"""

import math
from collections.abc import Callable, Sequence
from itertools import groupby
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from cvxpy.atoms.affine.unary_operators import NegExpression

from dcmodel.evaluation.form import Form

MOST_TERMS = 64  # of a form that is worth turning into a dict


class Scalar(NamedTuple):
    """constant + Σ coefficient·z[column]."""

    terms: dict[int, float]
    constant: float

    @property
    def size(self) -> int:
        return 1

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
    for terms, _ in scalars:
        columns += terms
        values += terms.values()
        pointers.append(len(columns))
    constants = np.array([scalar.constant for scalar in scalars])
    return Form(np.array(pointers), np.array(columns, np.intp), np.array(values), constants)


def stacked(rows: Sequence[Form | Scalar]) -> Form:
    forms: list[Form] = []
    for kind, group in groupby(rows, type):
        run: list[Any] = list(group)
        forms += [as_form(*run)] if kind is Scalar else run
    return Form.stack(forms)


def _sum(*operands: Scalar) -> Scalar:
    total: dict[int, float] = {}
    constant = 0.0
    for terms, shift in operands:
        constant += shift
        for column, value in terms.items():
            total[column] = total.get(column, 0.0) + value
    return Scalar(total, constant)


def _product(a: Scalar, b: Scalar) -> Scalar | None:
    if a.terms and b.terms:
        return None
    return a.scaled(b.constant) if a.terms else b.scaled(a.constant)


def _quotient(a: Scalar, b: Scalar) -> Scalar | None:
    return None if b.terms or not b.constant else a.scaled(1 / b.constant)


_LINEAR: dict[type, Callable[..., Scalar | None]] = {
    AddExpression: _sum,
    NegExpression: lambda u: u.scaled(-1.0),
    cp.multiply: _product,
    MulExpression: _product,
    DivExpression: _quotient,
}
ARITHMETIC = frozenset(_LINEAR)


def combined(node: Any, operands: Sequence[Scalar]) -> Scalar | None:
    """The node from its operands, if it is linear in them and finite."""
    result = _LINEAR[type(node)](*operands)
    return result if result is not None and math.isfinite(result.constant) else None
