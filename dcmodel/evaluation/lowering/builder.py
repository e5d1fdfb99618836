"""Collects operations as they are lowered, and merges those that are alike into batches."""

from bisect import bisect
from collections import defaultdict
from collections.abc import Sequence
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from dcmodel.evaluation.form import LONG, Form, chunks, index_type
from dcmodel.evaluation.lowering.scalars import Scalar, as_form
from dcmodel.evaluation.operation import Operation
from dcmodel.records import Array
from dcmodel.sparse import padded

FIRST_CAPACITY = 64  # of arrays that grow by doubling


class _Node(NamedTuple):
    input: Form | Sequence[Scalar]  # the second for one instance on single numbers
    instances: int
    start: int
    stop: int


class Draft(NamedTuple):
    """A batch whose input is still in the builder's own columns."""

    operation: Operation
    input: Form
    width: int
    start: int
    stop: int


class Builder:
    """Hands out columns: the variables, the number 1, outputs, and multiples of any of these.

    Attributes:
        past_base: How far each lies after the column of which it is a multiple. Only those that
            are their own go into z.
    """

    def __init__(self, n: int) -> None:
        self.n = self.one = n
        self.size, self.has_multiples = n + 1, False
        self.past_base = np.zeros(max(2 * self.size, FIRST_CAPACITY), dtype=np.intp)
        self.depth = np.zeros(self.past_base.size, dtype=np.int32)
        self.groups: dict[tuple[int, Operation, int], list[_Node]] = defaultdict(list)

    def _reserve(self, count: int) -> slice:
        span = slice(self.size, self.size + count)
        if span.stop > self.depth.size:
            self.past_base, self.depth = (
                padded(known[: self.size], 2 * span.stop) for known in (self.past_base, self.depth)
            )
        self.size = span.stop
        return span

    def apply(self, operation: Operation, u: Form, count: int) -> Form:
        """Add `count` instances, whose inputs u holds as (width, count) in row-major order."""
        width = u.size // count
        span = self._reserve(count * operation.outputs(width))
        if u.col.size > FIRST_CAPACITY:
            deepest = max(self.depth[chunk].max() for chunk in chunks(u.col))
        else:
            deepest = max(self.depth[u.col].tolist(), default=0)
        self.depth[span] = depth = 1 + int(deepest)
        self.groups[depth, operation, width].append(_Node(u, count, span.start, span.stop))
        return Form.entries(span.start, span.stop - span.start)

    def apply_once(self, operation: Operation, operands: Sequence[Scalar]) -> Scalar:
        """The same for one output of single numbers, which become arrays only as a batch."""
        column, known = self._reserve(1).start, self.depth.item
        below = [known(place) for operand in operands for place in operand.terms]
        self.depth[column] = depth = 1 + max(below, default=0)
        self.groups[depth, operation, len(operands)].append(_Node(operands, 1, column, column + 1))
        return Scalar({column: 1.0}, 0.0)

    def terms_of(self, operation: Operation, sums: Form) -> tuple[Form, Array] | None:
        """If the sums hold only outputs of this operation, their inputs, and the term of each."""
        found, terms = [], []
        for (_, known, width), nodes in self.groups.items():
            if known != operation:
                continue
            places = _last_before(nodes, sums.col)
            for place in np.unique(places[places >= 0]):
                u, count, start, stop = nodes[place]
                if (own := np.flatnonzero((places == place) & (sums.col < stop))).size:
                    rows = np.arange(width) * count + (sums.col[own] - start)[:, None]
                    found.append((u if isinstance(u, Form) else as_form(*u)).take(rows.ravel()))
                    terms.append(own.repeat(width))
        whole = terms and np.unique(np.concatenate(terms)).size == sums.col.size
        return (Form.stack(found), np.concatenate(terms)) if whole else None

    def multiples(self, bases: Array) -> Array:
        """A new column for a multiple of each of these."""
        span, self.has_multiples = self._reserve(bases.size), True
        columns = np.arange(span.start, span.stop)
        self.past_base[span], self.depth[span] = columns - bases, self.depth[bases]
        return columns

    def bases(self, columns: Array) -> Array:
        return columns - self.past_base[columns] if self.has_multiples else columns

    def arrange(self, outputs: Sequence[Form]) -> tuple[list[Draft], Array]:
        """The batches that the outputs need, in order, and the place of each column in z."""
        read = np.zeros(self.size, dtype=bool)
        for form in outputs:
            read[self.bases(form.col)] = True
        needed = []
        for (_, operation, width), nodes in sorted(self.groups.items(), key=lambda g: g[0][0])[
            ::-1
        ]:
            columns = _columns(nodes)
            used = read[columns]
            if used.any():  # A norm that is only ever squared is not.
                u = _side_by_side(nodes, width)
                if len(nodes) == 1 and (cheaper := operation.only(used)) is not None:
                    operation, columns = cheaper, columns[used]
                elif not used.all() and u.size == width * used.size:  # one output for each instance
                    u, columns = u.take(np.flatnonzero(np.tile(used, width))), columns[used]
                for chunk in chunks(u.col):
                    read[self.bases(chunk)] = True
                needed.append((operation, u, width, columns))
        renumber = np.zeros(self.size, dtype=index_type(self.size))
        renumber[: self.n] = np.arange(self.n)
        drafts, start = [], self.n
        for operation, u, width, columns in reversed(needed):
            stop = start + columns.size
            renumber[columns] = np.arange(start, stop)
            drafts.append(Draft(operation, u, width, start, stop))
            start = stop
        return drafts, renumber


def _last_before(nodes: list[_Node], columns: Array) -> Array:
    """For each column, the place of the last node that starts no later, or −1."""
    first, stop = (
        bisect(nodes, end, key=attrgetter("start")) for end in (columns.min(), columns.max())
    )
    return first - 1 + np.searchsorted([node.start for node in nodes[first:stop]], columns, "right")


def _columns(nodes: list[_Node]) -> Array:
    if all(node.stop == node.start + 1 for node in nodes):
        return np.array([node.start for node in nodes])
    return np.concatenate([np.arange(node.start, node.stop) for node in nodes])


def _side_by_side(nodes: list[_Node], width: int) -> Form:
    """Join inputs of the shapes (width, countᵢ) into one of the shape (width, Σ countᵢ)."""
    inputs = [node.input for node in nodes]
    singles = [one for one in inputs if not isinstance(one, Form)]
    if len(singles) == len(inputs):
        return as_form(*(operand for row in zip(*singles) for operand in row))
    forms = [one if isinstance(one, Form) else as_form(*one) for one in inputs]
    if width == 1 or len(nodes) == 1:
        return Form.stack(forms)
    if forms[0].size > LONG and all(form.is_plain for form in forms):
        parts = zip(*((form.col, form.val, form.const) for form in forms))
        col, val, const = (
            np.hstack([a.reshape(width, -1) for a in part]).ravel() for part in parts
        )
        return Form(np.arange(col.size + 1), col, val, const)
    stacked = Form.stack(forms)
    counts = np.array([node.instances for node in nodes])
    before = (counts.cumsum() - counts).repeat(counts)
    first_row = np.arange(before.size) + (width - 1) * before
    return stacked.take((first_row + np.arange(width)[:, None] * counts.repeat(counts)).ravel())
