"""Affine functions of z, as bare compressed rows.

SciPy's sparse matrices cost about 50 µs an operation, which a model built in a Python loop would
pay for every node.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
import scipy.sparse as sp

from dcmodel.records import Array
from dcmodel.sparse import canonical, csr, row_lengths, zero_matrix

_NO_COLUMNS = np.zeros(0, dtype=np.intp)
_NO_VALUES = np.zeros(0)
_ONE_ROW, _ONE, _ZERO = np.arange(2), np.ones(1), np.zeros(1)  # A loop makes many single entries.
LONG = 256  # entries, from which testing for a quicker path pays
_HUGE = 10_000  # entries, from which their memory matters
_BROADCAST, _REPEATS = 1_000, 4  # entries, and copies of each, from which one copy is sought
_ROUNDED = 1e-15
_CHUNK = 2**16  # indices, which stay in the cache
_FEW_TERMS = 8  # are not worth merging
INT32 = np.iinfo(np.int32).max + 1


def index_type(size: int) -> type[np.signedinteger]:
    """Narrow indices save memory, but cost a small model a conversion at each use."""
    return np.int32 if _HUGE < size < INT32 else np.int64


def entry_rows(pointers: Array) -> Array:
    """The row of each entry in compressed storage."""
    return np.arange(pointers.size - 1).repeat(pointers[1:] - pointers[:-1])


def gather(pointers: Array, rows: Array) -> tuple[Array, Array]:
    """The positions of the entries of `rows` in compressed storage, and the new row pointers."""
    starts = pointers[rows]
    counts = pointers[rows + 1] - starts
    ends = np.zeros(rows.size + 1, dtype=np.intp)
    counts.cumsum(out=ends[1:])
    if ends[-1] == rows.size == np.count_nonzero(counts):
        return starts, ends
    return (starts - ends[:-1]).repeat(counts) + np.arange(ends[-1]), ends


def live_terms(left: Array, right: Array) -> tuple[Array, Array, Array]:
    """The terms of a matrix product whose factors are live where these masks say.

    Returns:
        The column-major position of each term's two factors, and where the terms of each entry of
        the product begin.
    """
    (height, inner), by_column = left.shape, sp.csc_array(left)
    second = np.flatnonzero(right.ravel(order="F"))
    columns, middles = np.divmod(second, inner)
    places, pointers = gather(by_column.indptr, middles)
    rows, owner = by_column.indices[places], entry_rows(pointers)
    entries = rows + height * columns[owner]
    order = entries.argsort(kind="stable")
    begins = entries[order].searchsorted(np.arange(height * right.shape[1] + 1))
    return (rows + height * middles[owner])[order], second[owner][order], begins


def chunks(places: Array) -> Iterator[Array]:
    """NumPy indexes by its own type alone, and would convert a long array all at once."""
    return (places[k : k + _CHUNK].astype(np.intp) for k in range(0, places.size, _CHUNK))


def looked_up(table: Array, places: Array) -> Array:
    if places.size <= _CHUNK:
        return table[places]
    found = np.empty(places.size, dtype=table.dtype)
    for k, chunk in enumerate(chunks(places)):
        found[k * _CHUNK : k * _CHUNK + chunk.size] = table[chunk]
    return found


def add_at(places: Array, *pairs: tuple[Array, Array]) -> None:
    """Add terms into a total at these places, for each pair (total, terms).

    Broadcast data gives long runs of one place, which are far quicker summed first.
    """
    if places.size <= LONG:
        for total, terms in pairs:
            np.add.at(total, places, terms.ravel().astype(float, copy=False))
    else:
        runs = np.concatenate([[0], np.flatnonzero(places[1:] != places[:-1]) + 1])
        for total, terms in pairs:
            np.add.at(total, places[runs], np.add.reduceat(terms.ravel(), runs, dtype=float))


def _repeated(value: float, size: int) -> Array:
    """A long one takes no memory. Most large forms have only ones and zeros for their numbers."""
    return np.broadcast_to(value, size) if size > _HUGE else np.full(size, value)


def _is_repeated(values: Array) -> bool:
    return values.size > _HUGE and values.strides == (0,)


def _joined(parts: list[Array]) -> Array:
    if all(_is_repeated(part) and part[0] == parts[0][0] for part in parts):
        return _repeated(parts[0][0], sum(part.size for part in parts))
    return np.concatenate(parts)


class Form:
    """Entry i is const[i] + Σ val[j]·z[col[j]] over ptr[i] ≤ j < ptr[i + 1]. Immutable."""

    __slots__ = ("col", "const", "ptr", "val")

    def __init__(self, ptr: Array, col: Array, val: Array, const: Array) -> None:
        self.ptr, self.col, self.val, self.const = ptr, col, val, const

    @staticmethod
    def constant(values: Array) -> "Form":
        return Form(np.zeros(values.size + 1, dtype=np.intp), _NO_COLUMNS, _NO_VALUES, values)

    @staticmethod
    def entries(start: int, size: int) -> "Form":
        """z[start : start + size] itself."""
        if size == 1:
            return Form(_ONE_ROW, np.array([start]), _ONE, _ZERO)
        ptr = np.arange(size + 1)
        narrow = size > _HUGE and start + size < INT32
        col = np.arange(start, start + size, dtype=np.int32 if narrow else np.intp)
        return Form(ptr, col, _repeated(1.0, size), _repeated(0.0, size))

    @staticmethod
    def stack(forms: Sequence["Form"]) -> "Form":
        if len(forms) <= 1:
            return forms[0] if forms else Form.constant(_NO_VALUES)
        pointers, filled = [forms[0].ptr[:1]], 0
        for form in forms:
            pointers.append(form.ptr[1:] + filled)
            filled += form.col.size
        return Form(
            np.concatenate(pointers),
            np.concatenate([form.col for form in forms]),
            _joined([form.val for form in forms]),
            _joined([form.const for form in forms]),
        )

    @staticmethod
    def add(forms: Sequence["Form"]) -> "Form":
        varying = [form for form in forms if form.col.size] or [forms[0]]
        const = forms[0].const
        for form in forms[1:]:
            const = const + form.const
        total = varying[0] if len(varying) == 1 else Form.stack(varying).sum_rows(len(varying))
        return Form(total.ptr, total.col, total.val, const)

    @property
    def size(self) -> int:
        return self.const.size

    def scaled(self, factor: float | Array) -> "Form":
        """Times a number, or entry by entry times an array."""
        if isinstance(factor, np.ndarray) and self.size > LONG and not factor.all():
            kept = np.flatnonzero(factor)  # So nothing need work out the terms that become zero.
            return self.take(kept).scaled(factor[kept]).scattered(kept, self.size)
        spread = factor.repeat(row_lengths(self.ptr)) if isinstance(factor, np.ndarray) else factor
        return Form(self.ptr, self.col, self.val * spread, self.const * factor)

    def scattered(self, places: Array, size: int) -> "Form":
        """Its entries at these rising places, among so many that are otherwise zero."""
        const, spans = np.zeros(size), np.diff(places, prepend=-1, append=size)
        const[places] = self.const
        return Form(self.ptr.repeat(spans), self.col, self.val, const)

    @property
    def live(self) -> Array:
        """Marks the entries that are not always zero."""
        return (self.ptr[1:] > self.ptr[:-1]) | (self.const != 0)

    def nonzero(self) -> "Form":
        """The live entries, or the first if there are none."""
        kept = self.live
        kept[0] |= not kept.any()
        return self if kept.all() else self.take(np.flatnonzero(kept))

    def shifted(self, offset: float | Array) -> "Form":
        return Form(self.ptr, self.col, self.val, self.const + offset)

    def __neg__(self) -> "Form":
        return Form(self.ptr, self.col, -self.val, -self.const)

    def __add__(self, other: "Form") -> "Form":
        return Form.add([self, other])

    def __sub__(self, other: "Form") -> "Form":
        return Form.add([self, -other])

    @property
    def is_plain(self) -> bool:
        """Whether each entry has one term, as nearly all large forms have."""
        return self.size == self.col.size and bool((self.ptr[1:] > self.ptr[:-1]).all())

    def ratios_to(self, other: "Form") -> Array | None:
        """The factor on each of the other's entries that gives this one's, if there is one."""
        counts = row_lengths(self.ptr)
        alike = np.array_equal(self.col, other.col) and np.array_equal(self.ptr, other.ptr)
        if not (alike and counts.all() and other.val.all()):
            return None
        factors = self.val[self.ptr[:-1]] / other.val[self.ptr[:-1]]
        pairs = (self.val, factors.repeat(counts) * other.val), (self.const, factors * other.const)
        return factors if all(np.allclose(*pair, _ROUNDED, 0.0) for pair in pairs) else None

    def distinct(self) -> "tuple[Form, Array] | None":
        """If it repeats a few entries, as a broadcast does: those, and which each entry is."""
        if self.size < _BROADCAST or not self.is_plain:
            return None
        places = self.col - self.col.min()
        if _REPEATS * (span := int(places.max()) + 1) > self.size:
            return None
        twins = np.full(span, -1)
        twins[places] = np.arange(self.size)
        if any((part[twins][places] != part).any() for part in (self.val, self.const)):
            return None
        return self.take(twins[twins >= 0]), (np.cumsum(twins >= 0) - 1)[places]

    def moved(self, move: Callable[[Array], Array]) -> "Form":
        """Rearrange or repeat the entries, as `move` does those of a flat array."""
        if not self.is_plain:
            return self.take(move(np.arange(self.size)))
        col, numbers = move(self.col), (self.val, self.const)
        val, const = (_repeated(a[0], col.size) if _is_repeated(a) else move(a) for a in numbers)
        return Form(self.ptr if col.size == self.size else np.arange(col.size + 1), col, val, const)

    def transposed(self, height: int) -> "Form":
        """The entries of a matrix with that many rows, from row-major order to column-major."""
        if height in (1, self.size):
            return self
        return self.moved(lambda entries: entries.reshape(height, -1).ravel(order="F"))

    def take(self, rows: Array) -> "Form":
        if LONG < self.size <= 4 * rows.size and self.is_plain:
            return self.moved(lambda entries: entries[rows])
        positions, ptr = gather(self.ptr, rows)
        return Form(ptr, self.col[positions], self.val[positions], self.const[rows])

    def sum_rows(self, width: int) -> "Form":
        """Read the entries as a (width, count) array in row-major order, and sum its columns."""
        if width == 1:
            return self
        grouped, const = self.transposed(width), self.const.reshape(width, -1).sum(axis=0)
        return Form(grouped.ptr[::width], grouped.col, grouped.val, const).merged()

    def sum_runs(self, pointers: Array) -> "Form":
        """Add up the entries from each pointer to the next."""
        const = np.bincount(entry_rows(pointers), self.const, pointers.size - 1)
        return Form(self.ptr[pointers], self.col, self.val, const.astype(float)).merged()

    def merged(self) -> "Form":
        """Add up repeated columns, which would otherwise double with each reuse."""
        if self.col.size <= max(_FEW_TERMS, self.size):
            return self
        if self.size == 1 and self.col.size > LONG and np.ptp(self.col) < 4 * self.col.size:
            low = self.col.min()  # A long sum needs no sorting.
            sums = np.bincount(self.col - low, self.val)
            used = sums.nonzero()[0]
            return Form(np.array([0, used.size]), used + low, sums[used], self.const)
        ptr = self.ptr.astype(self.col.dtype if self.col.size < INT32 else np.intp)
        rows = canonical(csr(self.val, self.col, ptr, (self.size, INT32 - 1)))
        return Form(rows.indptr.astype(np.intp, copy=False), rows.indices, rows.data, self.const)

    def matrix(self, renumber: Array, columns: int) -> sp.csr_array:
        """The coefficients as a SciPy matrix, with column j moved to renumber[j]."""
        if not self.col.size:
            return zero_matrix(self.size, columns)
        index = index_type(max(self.col.size, self.size, columns))
        indices = looked_up(renumber, self.col).astype(index, copy=False)
        matrix = csr(self.val.copy(), indices, self.ptr.astype(index), (self.size, columns))
        matrix.sum_duplicates()
        if np.count_nonzero(matrix.data) < matrix.data.size:
            matrix.eliminate_zeros()
        return matrix
