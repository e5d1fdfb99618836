"""The model without the variables that only name an expression, as r does in r == A @ x - b.

Each is read as that expression plus the miss of its equality. The equality then fixes the miss at
zero, as a bound, and needs no penalty. Its multiplier stays the same.
"""

from collections.abc import Iterator
from contextlib import suppress
from graphlib import CycleError

import numpy as np
import scipy.sparse as sp

from dcmodel.algorithms.protocol import Multipliers
from dcmodel.compiled.model import Compiled
from dcmodel.compiled.polarity import added
from dcmodel.evaluation.atoms.order import Max
from dcmodel.evaluation.form import entry_rows
from dcmodel.evaluation.graph import Rows
from dcmodel.evaluation.passes.tape import Pass
from dcmodel.records import Array
from dcmodel.sparse import row_lengths
from dcmodel.terms.kinks import kink_of

_MOST = 20  # definitions. More are links of a chain, which is worse conditioned without them.
_SHORT = 10  # unknowns in a row
_FILL = 3  # times the work of the whole model, which the new one must not exceed

Defined = tuple[Array, Array, Array]  # equalities, the entry that each defines, and its slope


class Definitions:
    """The `compiled` model has the same x, with the misses in the places of the defined entries.

    Args:
        rows: The equalities that define these `entries`, with these `slopes` on them.
        old: The whole model's z, as a function of the new one.

    Raises:
        CycleError: If an entry is defined by way of itself.
    """

    def __init__(
        self, whole: Compiled, rows: Array, entries: Array, slopes: Array, old: Rows
    ) -> None:
        self.whole, self.entries, stated = whole, entries, whole.conditions
        others = np.ones(stated.g.size)
        others[rows] = 0.0
        g = Rows(sp.diags_array(others).tocsr() @ stated.g.matrix, stated.g.offset).after(old)
        g.offset[rows] = 0.0
        misses = sp.csr_array((slopes, (rows, entries)), g.matrix.shape)
        kinds = stated.kinds._replace(dc=stated.kinds.dc & (others > 0))
        self.compiled, self.places = whole.in_terms_of(
            old, Rows(g.matrix + misses, g.offset), kinds
        )
        self.values = old.take(entries).moved(self.places)

    def in_whole(self, forward: Pass) -> Pass:
        """An entry stays within its bounds, so that its equality shows any violation."""
        x, stated = forward.z[: self.whole.graph.n].copy(), self.whole.conditions
        x[self.entries] = self.values.at(forward.z)
        return self.whole.tape.forward(x.clip(stated.lower, stated.upper))

    def met(self, x: Array) -> Array:
        """The point with the values that its definitions give, where those are finite."""
        exact = x.copy()
        exact[self.entries] = 0.0
        with np.errstate(all="ignore"):
            new = self.in_whole(self.compiled.tape.forward(exact)).z[: x.size]
        return np.where(np.isfinite(new), new, x)

    def multipliers(self, own: Multipliers) -> Multipliers:
        found = self.whole.conditions.multipliers(self.compiled.conditions.duals(own))
        return found._replace(of_input=lambda entry: own.of_input(int(self.places[entry])))


def definitions_of(typed: Compiled) -> Definitions | None:
    stated = typed.conditions
    equalities = np.append(stated.convex_rows[stated.equality], stated.dc_rows[stated.dc_equality])
    if not equalities.size or stated.h.matrix.nnz or stated.integers.size:
        return None
    whole = _by_variable(typed, equalities)
    residuals = _residuals(typed, equalities, whole)
    for found in ([*whole, residuals], whole) if residuals else (whole,):
        if not found:
            break
        rows, entries, slopes = map(np.concatenate, zip(*found))
        if (old := _solved(typed, rows, entries, slopes)) is not None:
            with suppress(CycleError):
                return Definitions(typed, rows, entries, slopes, old)
    return None


def _by_variable(typed: Compiled, equalities: Array) -> list[Defined]:
    """The conditions that each define one whole variable."""
    owners = typed.conditions.kinds.condition
    if (conditions := np.unique(owners[equalities])).size > _MOST:
        return []
    kinked = _kinked(typed)
    choices = [dict(_definable(typed, np.flatnonzero(owners == one), kinked)) for one in conditions]
    chosen: dict[int, Defined] = {}
    for found in sorted(choices, key=len):
        if left := found.keys() - chosen.keys():
            chosen[min(left)] = found[min(left)]
    return list(chosen.values())


def _residuals(typed: Compiled, equalities: Array, taken: list[Defined]) -> Defined | None:
    """Long rows that each have just one entry to themselves, however they are grouped.

    Its bounds become rows. So it must not be a slack, whose bound at zero is meant to hold.
    """
    stated, n = typed.conditions, typed.graph.n
    if equalities.size <= _MOST:
        return None
    equal = stated.g.take(equalities)
    columns, rows = equal.matrix.indices, entry_rows(equal.matrix.indptr)
    own = np.bincount(columns, minlength=n)[:n] == 1
    long = typed.graph.reach_of(equal) > _SHORT
    for used, entries, _ in taken:
        long[np.isin(equalities, used)], own[entries] = False, False
    places = np.flatnonzero((columns < n) & (equal.matrix.data != 0))
    places = places[own[columns[places]] & long[rows[places]]]
    places = places[np.bincount(rows[places])[rows[places]] == 1]
    places = places[((stated.lower < 0) & (stated.upper > 0))[columns[places]]]
    found = equalities[rows[places]], columns[places], equal.matrix.data[places]
    return found if places.size > _MOST else None


def _kinked(typed: Compiled) -> Array:
    """Marks the entries of z that a kink may hold at zero."""
    kinked, rising = np.zeros(typed.graph.size, dtype=bool), added(typed)[0]
    for batch in typed.graph.batches:
        operation, matrix = batch.operation, batch.input.matrix
        if kink_of(operation) and type(operation) is not Max and rising[batch.span].any():
            kinked[matrix.indices[matrix.indptr[:-1][row_lengths(matrix.indptr) == 1]]] = True
    return kinked


def _definable(typed: Compiled, rows: Array, kinked: Array) -> Iterator[tuple[int, Defined]]:
    """By number, each variable without bounds that has one entry in each of these rows."""
    stated, layout, matrix = typed.conditions, typed.layout, typed.conditions.g.take(rows).matrix
    lower, upper = stated.bounds(np.setdiff1d(stated.bound_rows, rows), stated.g.offset)
    usable = np.isinf(lower) & np.isinf(upper)
    short = typed.graph.reach_of(stated.g.take(rows)).mean() <= _SHORT
    if short and typed.graph.affine_entries[matrix.indices].all():
        # Such rows are easily met, and the exact zeros are kept.
        usable &= ~kinked[: layout.n]
    direct = matrix.indices < layout.n
    row_of, columns = entry_rows(matrix.indptr)[direct], matrix.indices[direct]
    variable = layout.starts.searchsorted(columns, "right") - 1
    counts = np.bincount(variable, minlength=len(layout.blocks))
    for number in np.flatnonzero((counts == rows.size) & (counts == layout.lengths)).tolist():
        entries = columns[own := variable == number]
        distinct = np.unique(entries).size == np.unique(row_of[own]).size == rows.size
        if distinct and usable[entries].all():
            yield number, (rows, entries, matrix.data[direct][own])


def _solved(typed: Compiled, rows: Array, entries: Array, slopes: Array) -> Rows | None:
    """z as a function of the misses and the other entries, unless that fills the model in."""
    (matrix, offset), size = typed.conditions.g.take(rows), typed.graph.size
    spread = sp.csr_array((1 / slopes, (entries, np.arange(rows.size))), (size, rows.size))
    own = sp.csr_array((slopes, (np.arange(rows.size), entries)), matrix.shape)
    step = once = spread @ (own - matrix)
    readers = [typed.conditions.g, *(batch.input for batch in typed.graph.batches)]
    reads = sum(np.bincount(one.matrix.indices, minlength=size) for one in readers)
    most = _FILL * (typed.graph.work + typed.conditions.g.matrix.nnz)
    change = sp.eye_array(size, format="csr")
    for _ in range(_MOST):  # A definition may read another.
        change = change + step
        if row_lengths(change.indptr) @ reads > most:
            return None
        if not (step := step @ once).nnz:
            return Rows(change, -(change @ (spread @ offset)))
    return None
