"""Coefficients that depend on parameters, kept as a small program instead of as numbers.

Each number that the model reads from its parameters has a slot in one vector θ. A term times such
a number becomes a column of its own, a *multiple* of the term's column. Forms treat it like any
other, so affine atoms need no rule for parameters. Its factor is worked out afresh from θ.
"""

from collections import defaultdict
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dcmodel.evaluation.form import Form, entry_rows
from dcmodel.evaluation.lowering.builder import FIRST_CAPACITY, Builder
from dcmodel.records import Array


class _Stage(NamedTuple):
    """factor[columns] = θ[slots] · Σ weights·factor[sources], each term added at `targets`."""

    columns: Array
    slots: Array
    sources: Array
    weights: Array
    targets: Array


class Coefficients:
    """θ, and the factor of each multiple as a function of it. Slot 0 always holds zero."""

    def __init__(self, builder: Builder) -> None:
        self.builder = builder
        self.theta, self.used = np.zeros(FIRST_CAPACITY), 1
        self.stages: list[_Stage] = []

    def store(self, numbers: Array) -> slice:
        """Give each number a slot."""
        span = slice(self.used, self.used + numbers.size)
        if span.stop > self.theta.size:
            self.theta = np.concatenate([self.theta, np.zeros(span.stop)])
        self.theta[span], self.used = numbers, span.stop
        return span

    def scale(self, form: Form, slots: Array) -> Form:
        """Each entry of the form times the number in its slot."""
        builder, shifted = self.builder, form.const.nonzero()[0]
        rows = np.concatenate([entry_rows(form.ptr), shifted])
        sources = np.concatenate([form.col, np.full(shifted.size, builder.one)])
        weights = np.concatenate([form.val, form.const[shifted]])
        # Terms with one row and base are added first. Else nested products would multiply them.
        stride = builder.size
        keys, targets = rows * stride + builder.bases(sources), np.arange(rows.size)
        if keys.size > 1 and (keys[1:] <= keys[:-1]).any():
            keys, targets = np.unique(keys, return_inverse=True)
        rows, bases = np.divmod(keys, stride)
        columns = builder.multiples(bases)
        self.stages.append(_Stage(columns, slots[rows], sources, weights, targets))
        pointers = rows.searchsorted(np.arange(form.size + 1))
        return Form(pointers, columns, np.ones(columns.size), np.zeros(form.size))

    @cached_property
    def _levels(self) -> list[_Stage]:
        """The stages, joined wherever they do not read each other."""
        level_of = np.zeros(self.builder.size, dtype=np.intp)
        levels: dict[int, list[_Stage]] = defaultdict(list)
        for stage in self.stages:
            level_of[stage.columns] = level = 1 + int(level_of[stage.sources].max(initial=0))
            levels[level].append(stage)
        self.stages = []
        return [_joined(levels[level]) for level in sorted(levels)]

    def factors(self) -> Array:
        """The factor of each column at the present θ. No stage may be added after this."""
        factors = np.ones(self.builder.size)
        for columns, slots, sources, weights, targets in self._levels:
            sums = np.bincount(targets, weights * factors[sources], columns.size)
            factors[columns] = self.theta[slots] * sums
        return factors


def _joined(stages: list[_Stage]) -> _Stage:
    joined = _Stage(*map(np.concatenate, zip(*stages)))
    firsts = np.cumsum([0, *(stage.columns.size for stage in stages[:-1])])
    shifts = firsts.repeat([stage.targets.size for stage in stages])
    return joined._replace(targets=joined.targets + shifts)
