"""A subgradient of h that the user has chosen."""

from collections.abc import Callable

import numpy as np

from dcmodel.algorithms.protocol import Point
from dcmodel.algorithms.strategy import RunState
from dcmodel.errors import ModelError
from dcmodel.records import Array

_REACHES = 1e-3, 1e-1, 1.0  # of the model's lengths: where the tangent is held against h
_FEW = 50  # entries, up to which each is also tried alone
_SLACK = 1e-5  # of those: a kink this close counts as here, as a solver can miss it by as much


def chosen_subgradient(run: RunState, h: Callable[[Array], float], x: Point, usual: Array) -> Array:
    """Ask the user's function, and refuse a slope whose tangent is found to cut through h."""
    oracle, rule = run.oracle, run.settings.subgradient
    assert rule is not None
    point, expand = oracle.frame.origin + x.x, oracle.frame.expand
    if not np.array_equal(expand(np.arange(point.size, dtype=float)), range(point.size)):
        raise ModelError("subgradient= needs real variables with no structure, such as symmetry.")
    given = rule(point.copy(), usual.copy())
    w = usual if given is None else np.ravel(np.asarray(given, dtype=float), order="F")
    if w.shape != usual.shape or not np.isfinite(w).all():
        raise ModelError(f"subgradient must return {usual.size} finite numbers, but gave {given}.")
    if np.array_equal(w, usual):
        return usual
    lengths = np.maximum(oracle.sizes(x.x), oracle.sizes(run.first.x))
    here, change = h(x.x), w - usual
    allowed = _SLACK * (np.abs(w) + np.abs(usual)).dot(lengths)
    along = lengths * change / np.abs(lengths * change).max()
    for direction in (along, *(np.diag(along)[along != 0] if along.size < _FEW else ())):
        for move in (reach * lengths * direction for reach in _REACHES):
            if h(x.x + move) < here + w.dot(move) - allowed:
                raise ModelError(
                    f"{w} is not a subgradient of h at {point}: its tangent lies above h at "
                    f"{point + move}."
                )
    return w
