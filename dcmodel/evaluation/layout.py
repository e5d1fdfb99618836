"""The way from the user's variables to one flat real vector x, and back."""

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from dcmodel.errors import ModelError
from dcmodel.evaluation.form import Form
from dcmodel.expressions.internals import LISTS_COORDINATES
from dcmodel.expressions.printing import shorten
from dcmodel.records import Array

_MIRRORED = "symmetric", "PSD", "NSD", "hermitian", "diag"


class Embedding(NamedTuple):
    """Entry i of a real or imaginary part, in column-major order, is weight[i]·x[source[i]]."""

    source: Array
    weight: Array

    def form(self) -> Form:
        size = self.source.size
        return Form(np.arange(size + 1), self.source, self.weight, np.zeros(size))


@dataclass(frozen=True)
class Block:
    """One variable's share of x, which holds only its free entries.

    Attributes:
        plain: All are free and real, so that its share is the variable itself.
    """

    id: int
    shape: tuple[int, ...]
    start: int
    stop: int
    real: Embedding
    imag: Embedding | None
    plain: bool = False

    @property
    def symmetric(self) -> bool:
        """Whether it is a symmetric or Hermitian matrix."""
        if len(self.shape) != 2:
            return False
        source = self.real.source.reshape(self.shape)
        return np.array_equal(source, source.T)

    def read(self, x: Array) -> Array:
        if self.plain:
            return x[self.start : self.stop] + 0.0
        entries = x[self.real.source] * self.real.weight + 0.0
        if self.imag is not None:
            entries = entries + 1j * (x[self.imag.source] * self.imag.weight)
        return entries

    def entries(self) -> Array:
        """Where the variable's entries are in x, as (real and imaginary part, rows, columns)."""
        shape = (self.shape[0], -1) if self.shape else (1, 1)
        real = self.real.source.reshape(shape, order="F")
        if self.imag is None:
            return real[None]
        return np.stack([real, self.imag.source.reshape(shape, order="F")])

    def write(self, value: Array, x: Array) -> None:
        """Store the nearest value that has the variable's structure."""
        entries = value.ravel(order="F")
        if self.plain:
            x[self.start : self.stop] = entries.real
            return
        size = self.stop - self.start
        total, squares = np.zeros(size), np.zeros(size)
        for part, values in ((self.real, entries.real), (self.imag, entries.imag)):
            if part is not None:
                total += np.bincount(part.source - self.start, part.weight * values, size)
                squares += np.bincount(part.source - self.start, part.weight**2, size)
        x[self.start : self.stop] = total / squares


class Layout:
    """Where each variable lies in x. It keeps no CVXPY object, so it is safe to send to workers.

    A symmetric matrix keeps one triangle, scaled so that ‖x‖ is its Frobenius norm.

    Attributes:
        origin: What x is measured from.
    """

    def __init__(self, variables: Sequence[cp.Variable]) -> None:
        self.blocks: list[Block] = []
        self.n = 0
        whole = []
        for variable in variables:
            marked = whole_entries(variable)
            block = _block(variable, self.n, isometric=marked is None)
            if marked is not None:
                whole.append(block.real.source[marked & (block.real.weight != 0)])
            self.blocks.append(block)
            self.n = block.stop
        self.integers = np.unique(np.concatenate([np.zeros(0, dtype=np.intp), *whole]))
        self.origin, self.plain = np.zeros(self.n), all(block.plain for block in self.blocks)
        self.starts = np.array([block.start for block in self.blocks], dtype=np.intp)
        self.lengths = np.array([block.stop - block.start for block in self.blocks], dtype=np.intp)

    def moved_to(self, origin: Array) -> "Layout":
        moved = copy.copy(self)
        moved.origin = origin
        return moved

    def extended(self, count: int) -> "Layout":
        """With so many more entries at the end, which belong to no variable of the user's."""
        wider, entries = self.moved_to(np.pad(self.origin, (0, count))), self.n + np.arange(count)
        wider.n, own = self.n + count, Embedding(entries, np.ones(count))
        wider.blocks = [*self.blocks, Block(-1, (count,), self.n, wider.n, own, None)]
        wider.starts, wider.lengths = np.append(self.starts, self.n), np.append(self.lengths, count)
        return wider

    def values(self, x: Array) -> dict[int, Array]:
        """Each variable's value, by its id."""
        x = x + self.origin
        return {block.id: block.read(x).reshape(block.shape, order="F") for block in self.blocks}

    def expand(self, x: Array) -> Array:
        """All entries of a direction, each variable in column-major order. It adds no origin."""
        if self.plain:
            return x[: self.n] + 0.0
        return np.concatenate([block.read(x) for block in self.blocks])

    def write(self, values: Mapping[int, Array], x: Array) -> Array:
        moved = self.origin.any()
        for block in (one for one in self.blocks if one.id in values):
            block.write(values[block.id], x)
            if moved:
                x[block.start : block.stop] -= self.origin[block.start : block.stop]
        return x


def marked_entries(variable: cp.Variable, attribute: str) -> Array:
    """A mask of the variable's `boolean` or `integer` entries."""
    setting = variable.attributes[attribute]
    marked = np.zeros(variable.shape or (1,), dtype=bool)
    if np.ndim(setting) == 0:
        marked[...] = bool(setting)
    elif np.size(setting):
        try:
            marked[_by_axis(setting, marked.ndim)] = True
        except (IndexError, ValueError):
            raise ModelError(
                f"{attribute}={shorten(str(setting))} does not name entries of {variable.name()}, "
                f"whose shape is {variable.shape}. Give a tuple of index lists, one for each axis."
            ) from None
    return marked.reshape(variable.shape)


def _by_axis(setting: Any, ndim: int) -> tuple[Array, ...]:
    """CVXPY has had two ways to list entries. Where both fit, the installed one decides."""
    indices = np.atleast_2d(setting)
    listed = LISTS_COORDINATES and not isinstance(setting, tuple)
    if indices.shape[1] == ndim and (listed or len(indices) != ndim):
        indices = indices.T
    return tuple(indices.reshape(ndim, indices.shape[1]))


def whole_entries(variable: cp.Variable) -> Array | None:
    """A flat mask of the variable's integer entries, or None if it has none."""
    if variable.attributes["boolean"] is False and variable.attributes["integer"] is False:
        return None
    marked = marked_entries(variable, "boolean") | marked_entries(variable, "integer")
    return np.ravel(marked, order="F") if marked.any() else None


def _block(variable: cp.Variable, start: int, isometric: bool) -> Block:
    attributes, shape = variable.attributes, variable.shape
    mirrored = len(shape) >= 2 and any(attributes[name] for name in _MIRRORED)
    if not (mirrored or variable.sparse_idx is not None or variable.is_complex()):
        stop = start + math.prod(shape)
        own = Embedding(np.arange(start, stop), np.ones(stop - start))
        return Block(variable.id, shape, start, stop, own, None, plain=True)
    position = np.arange(variable.size)
    weight = imag_weight = np.ones(variable.size)
    owner = position
    if mirrored:
        mirror = position.reshape(shape, order="F").swapaxes(-1, -2).ravel(order="F")
        owner = np.minimum(position, mirror)
        off_diagonal = 0.0 if attributes["diag"] else math.sqrt(0.5) if isometric else 1.0
        weight = imag_weight = np.where(position == mirror, 1.0, off_diagonal)
        if not attributes["symmetric"] and not attributes["diag"]:
            imag_weight = weight * np.sign(position - mirror)
    elif variable.sparse_idx is not None:
        mask = np.zeros(shape)
        mask[tuple(variable.sparse_idx)] = 1.0
        weight = imag_weight = mask.ravel(order="F")
    real, stop = _embed(owner, 0 * weight if attributes["imag"] else weight, start, start)
    imag = None
    if variable.is_complex():
        imag, stop = _embed(owner, imag_weight, stop, start)
    return Block(variable.id, shape, start, stop, real, imag)


def _embed(owner: Array, weight: Array, start: int, idle: int) -> tuple[Embedding, int]:
    """Number the free entries from `start`. Structural zeros point at `idle`, with weight 0."""
    free = (owner == np.arange(owner.size)) & (weight != 0)
    number = np.cumsum(free) - 1 + start
    return Embedding(np.where(weight != 0, number[owner], idle), weight), start + int(free.sum())
