"""The model without its levels: unknowns that it gains from lowering, and that some rows hold up.

Each is the maximum of those rows, as t is in min t subject to f(x) ≤ t. Under penalties on the rows
a level overshoots, and drags all other unknowns after it. An envelope of the maximum does not.
"""

from contextlib import suppress
from graphlib import CycleError
from typing import Any

import numpy as np
import scipy.sparse as sp

from dcmodel.algorithms.protocol import Multipliers
from dcmodel.compiled.model import Compiled
from dcmodel.evaluation.atoms.order import Max
from dcmodel.evaluation.conditions import RowKinds
from dcmodel.evaluation.form import entry_rows
from dcmodel.evaluation.graph import Batch, Rows
from dcmodel.evaluation.passes.tape import Pass
from dcmodel.records import Array
from dcmodel.sparse import with_entries


class Epigraphs:
    """The `compiled` model has the same x, but reads a maximum in the place of each level.

    Args:
        rows: Those that hold a level, in the order of their `owners`, which have these `slopes`.

    Attributes:
        places: Where each entry of the whole z is in the new one, and a level's maximum.
        signs: The level is that times its maximum.

    Raises:
        CycleError: If a maximum would have to read itself.
    """

    def __init__(self, whole: Compiled, rows: Array, owners: Array, slopes: Array) -> None:
        self.whole, self.rows, self.slopes = whole, rows, slopes
        stated, size = whole.conditions, whole.graph.size
        matrix, offset = stated.g.take(rows)
        row_of = entry_rows(matrix.indptr)
        others = (matrix.indices != owners[row_of]) / np.abs(slopes)[row_of]
        matrix = with_entries(matrix, matrix.data * others).copy()
        matrix.eliminate_zeros()
        pieces, maxima = Rows(matrix, offset / np.abs(slopes)), []
        self.levels, firsts, widths = np.unique(owners, return_index=True, return_counts=True)
        self.places, self.signs = np.arange(size), np.ones(size)
        self.signs[self.levels] = -np.sign(slopes[firsts])
        self.groups: list[tuple[Array, Array]] = []  # levels of one width, and their rows' places
        for width in np.unique(widths).tolist():
            own = np.flatnonzero(widths == width)
            self.groups.append((self.levels[own], firsts[own] + np.arange(width)[:, None]))
            u = pieces.take(self.groups[-1][1].ravel())
            self.places[self.levels[own]] = size + np.arange(own.size)
            maxima.append(Batch(Max(), u, width, own.size, size, size := size + own.size))
        change = sp.csr_array((self.signs, self.places, np.arange(self.signs.size + 1)))
        old = Rows(change, np.zeros(self.signs.size))
        self.kept = np.delete(np.arange(stated.g.size), rows)
        kinds = RowKinds(*(part[self.kept] for part in stated.kinds))
        g = stated.g.take(self.kept).after(old)
        self.compiled, places = whole.in_terms_of(old, g, kinds, maxima)
        self.places = places[self.places]

    def in_whole(self, forward: Pass) -> Pass:
        n, stated = self.whole.graph.n, self.whole.conditions
        x = self.signs[:n] * forward.z[self.places[:n]]
        return self.whole.tape.forward(x.clip(stated.lower, stated.upper))

    def multipliers(self, own: Multipliers) -> Multipliers:
        """A row's is its share in the maximum, times the price of the level."""
        stated = self.whole.conditions
        duals = np.zeros(stated.g.size)
        duals[self.kept] = self.compiled.conditions.duals(own)
        for levels, places in self.groups:
            forces: list[Any] = [own.of_input(entry) for entry in self.places[levels].tolist()]
            duals[self.rows[places]] = np.transpose(forces) / np.abs(self.slopes[places])
        found = stated.multipliers(duals)
        return found._replace(of_input=lambda entry: own.of_input(int(self.places[entry])))


def epigraphs_of(typed: Compiled) -> Epigraphs | None:
    stated, (matrix, offset), n = typed.conditions, typed.conditions.g, typed.graph.n
    only_equalities = stated.equality.all() and stated.dc_equality.all()
    if only_equalities or stated.has_twins or stated.h.matrix.nnz:
        return None
    rows = entry_rows(matrix.indptr)
    open_ = np.isfinite(offset)[rows]
    rows, columns, slopes = rows[open_], matrix.indices[open_], matrix.data[open_]
    # A row can hold only an entry that it reads alone of its variable. Any other term uses it.
    variable = typed.layout.starts.searchsorted(columns, "right")
    alike = (rows[1:] == rows[:-1]) & (variable[1:] == variable[:-1]) & (columns[1:] < n)
    equal = stated.kinds.equality[rows]
    used = np.append(alike, False) | np.append(False, alike) | (columns >= n) | equal
    rising, falling = typed.g > 0, typed.g < 0
    rising[columns[used & (equal | (slopes > 0))]] = True
    falling[columns[used & (equal | (slopes < 0))]] = True
    rising, falling = typed.graph.polarity(rising, falling, typed.trends)
    holds = ~used & (slopes * (1.0 * rising - falling)[columns] < 0)
    rows, owners, slopes = rows[holds], columns[holds], slopes[holds]
    levels = np.bincount(owners, ~np.isin(rows, stated.bound_rows), n) > 0
    # Of several in one row, only one with fewer rows than all the others is a level.
    counts = np.where(levels[owners], np.bincount(owners)[owners], np.inf)
    fewest = np.full(offset.size, np.inf)
    np.minimum.at(fewest, rows, counts)
    tied = np.bincount(rows, counts == fewest[rows], offset.size) > 1
    levels[owners[(counts > fewest[rows]) | tied[rows]]] = False
    chosen = np.flatnonzero(levels[owners])
    chosen = chosen[owners[chosen].argsort(kind="stable")]
    if chosen.size:
        with suppress(CycleError):
            return Epigraphs(typed, rows[chosen], owners[chosen], slopes[chosen])
    return None
