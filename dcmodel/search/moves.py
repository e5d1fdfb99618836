"""Ways to choose the start of the next descent. None knows any particular problem."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from dcmodel.algorithms.oracle import Oracle
from dcmodel.algorithms.probing import Prober
from dcmodel.algorithms.protocol import ConvexModel
from dcmodel.algorithms.sampling import Sampler
from dcmodel.records import Array

_PROBE_RADII = (1e-3, 1.0, 3.0)  # across a kink, to a neighbouring basin, and beyond
_CLEAR_GAIN = 1e-7  # of φ's terms, as the parent is only roughly critical
_SHORTEST_STRETCH = 0.2  # as a power of the number of entries
_OUTWARDS = 100.0  # the longest such move, in lengths
_MILD = 10.0  # the largest penalty weight that still lets a step leave the constraints
_ORDERS = 30.0  # the factor by which an entry may be larger or smaller than usual
_NUDGE = 0.05  # of the lengths
_DRAWS = 100  # They cost about as much as a descent.
_SWITCHES = 3
_BRANCHING = 12.0  # the first share of the move between branches
_FAVOURED = 5.0  # the first share of a move that suits the shape of the variables
# Newton's method crosses the whole model in one solve, so new starts do better with it.
_NEWTON_SHARES = {"interior": 6, "lowest draw": 6, "fresh": 3, "magnitudes": 2, "shake": 2}


@dataclass
class MoveContext:
    """What a move may use. A move adds the subproblems that it solves to `effort`."""

    oracle: Oracle
    sampler: Sampler
    rng: np.random.Generator
    parent: Array
    lengths: Array
    weight: float
    effort: int = 0

    def redrawn(self, entries: Array, together: bool = False) -> Array:
        x, entries = self.parent.copy(), np.unique(entries)
        x[entries] = self.sampler.draw(self.rng, entries, self.lengths, together)
        return x

    def any_of(self, options: list[Array]) -> Array:
        return options[self.rng.integers(len(options))]


def fresh(here: MoveContext) -> Array:
    """A new start, at a scale that varies, since the right one is only a guess."""
    return here.sampler.draw(here.rng, seen=here.lengths * 3 ** here.rng.uniform(-1, 1))


def magnitudes(here: MoveContext) -> Array:
    """A new start whose entries differ in size by orders, as those of a solution often do."""
    sampler, x = here.sampler, fresh(here)
    least = np.zeros(x.size).clip(sampler.lower, sampler.upper)
    factors = _ORDERS ** here.rng.uniform(-1, 1, x.size)
    return (least + factors * (x - least)).clip(sampler.lower, sampler.upper)


def lowest_draw(here: MoveContext) -> Array:
    """The best of many shakes. Among many shallow minima, a value says more than a slope."""
    radius = _NUDGE ** here.rng.random()
    draws = [here.oracle.evaluate(shake(here, radius)) for _ in range(_DRAWS)]
    here.effort += 1
    return min(draws, key=lambda point: point.merit(0.0)).x


def penalised(here: MoveContext) -> Array:
    """Take two convex steps from a new start, under a penalty so mild that the objective leads.

    Newton's method heads for the nearest feasible point, which is often a trivial one.
    """
    oracle, weight = here.oracle, _MILD ** here.rng.uniform(-0.5, 1.0)
    point = oracle.start(fresh(here))
    for _ in range(2):
        model = ConvexModel(point, oracle.tangent(point), weight=weight, radius=1.0)
        step, weight = oracle.argmin(model).point, 3 * weight
        point = step if step.objective < np.inf else point
        here.effort += 2
    return point.x


def relinearise(here: MoveContext) -> Array:
    """Linearise h at shifts of single entries, near and far, and keep what lowers φ."""
    point = here.oracle.start(here.parent)
    prober = Prober(here.oracle, here.rng)
    sizes = here.lengths + here.oracle.sizes(point.x)
    found = prober.descend(
        point, prober.along_axes(sizes, _PROBE_RADII, 4), here.weight, _CLEAR_GAIN * point.magnitude
    )
    here.effort += prober.tried
    return shake(here, 1.0) if found is None else found[1].point.x


def shake(here: MoveContext, radius: float) -> Array:
    """Move all entries."""
    x = here.parent + radius * here.lengths * here.rng.standard_normal(here.parent.size)
    return x.clip(here.sampler.lower, here.sampler.upper)


def outwards(here: MoveContext) -> Array:
    """Go far in a random direction. The repair ends on the boundary, where concave minima lie."""
    n, radius = here.parent.size, _OUTWARDS ** here.rng.uniform(0.5, 1.0)
    moving = here.rng.random(n) < n ** -here.rng.uniform(0.0, 0.5)
    moving[here.rng.integers(n)] = True
    x = here.parent + radius * here.lengths * here.rng.standard_normal(n) * moving
    return x.clip(here.sampler.lower, here.sampler.upper)


def some_entries(here: MoveContext, least: float, most: float) -> Array:
    """Redraw between n**least and n**most of the n entries."""
    n = here.parent.size
    count = max(1, round(n ** here.rng.uniform(least, most)))
    return here.redrawn(here.rng.choice(n, count, replace=False))


def _stretch(here: MoveContext) -> Array:
    """Neighbouring entries, which are often coupled. It may run to either end."""
    n = here.parent.size
    length = max(1, round(n ** here.rng.uniform(_SHORTEST_STRETCH, 1.0)))
    first = int(here.rng.integers(1 - length, n))
    return np.arange(max(first, 0), min(first + length, n))


def one_stretch(here: MoveContext) -> Array:
    return here.redrawn(_stretch(here))


def mirror(here: MoveContext) -> Array:
    """Reflect a stretch in the middle of its bounds, or in 0. Many models have that symmetry."""
    return _reflected(here, _stretch(here))


def signs(here: MoveContext) -> Array:
    """Reflect a few entries wherever they are. Under a sum of moduli, each orthant is a basin."""
    n = here.parent.size
    count = max(1, round(n ** here.rng.uniform(0.0, 0.5)))
    return _reflected(here, here.rng.choice(n, count, replace=False))


def _reflected(here: MoveContext, entries: Array) -> Array:
    x = here.parent.copy()
    lower, upper = here.sampler.lower[entries], here.sampler.upper[entries]
    x[entries] = (np.where(np.isfinite(lower + upper), lower + upper, 0.0) - x[entries]).clip(
        lower, upper
    )
    return x


def branch(here: MoveContext) -> Array:
    """Take another branch of a few choices. Under a budget, one must often make way for another."""
    x = here.parent
    for _ in range(here.rng.integers(1, _SWITCHES + 1)):
        x = here.oracle.pieces.switched(x, here.lengths, here.rng)
    return x


def _matrices(sampler: Sampler) -> list[Array]:
    return [entries for entries in sampler.variables if min(entries.shape[1:]) > 1]


def one_line(here: MoveContext, axis: int) -> Array:
    """Redraw one row or one column of a matrix variable."""
    entries = here.any_of(_matrices(here.sampler))
    return here.redrawn(entries.take(here.rng.integers(entries.shape[axis]), axis), together=True)


def one_variable(here: MoveContext) -> Array:
    return here.redrawn(here.any_of(here.sampler.variables), together=True)


MOVES: dict[str, Callable[[MoveContext], Array]] = {
    "fresh": fresh,
    "interior": fresh,  # and from there the interior method
    "magnitudes": magnitudes,
    "lowest draw": lowest_draw,
    "penalised": penalised,
    "relinearise": relinearise,
    "nudge": partial(shake, radius=_NUDGE),
    "shake": partial(shake, radius=0.4),
    "outwards": outwards,
    "few entries": partial(some_entries, least=0.0, most=0.5),
    "many entries": partial(some_entries, least=0.5, most=0.95),
    "stretch": one_stretch,
    "mirror": mirror,
    "signs": signs,
    "branch": branch,
    "row": partial(one_line, axis=1),
    "column": partial(one_line, axis=2),
    "variable": one_variable,
}


def by_newton(oracle: Oracle) -> bool:
    """Whether a descent is one Newton solve, when all goes well."""
    return oracle.traits.continuous and oracle.newton is not None


def moves_for(sampler: Sampler, oracle: Oracle) -> dict[str, float]:
    """The moves that make sense for this model, each with its share at the outset."""
    shares = dict.fromkeys(MOVES, 1.0)
    if by_newton(oracle):  # One probe would cost several whole descents.
        del shares["relinearise"]
        shares |= _NEWTON_SHARES
    else:
        del shares["interior"], shares["magnitudes"]
    if not by_newton(oracle) or oracle.traits.constrained:  # Then few draws would be feasible.
        del shares["lowest draw"]
    if not (by_newton(oracle) and oracle.traits.penalised):
        del shares["penalised"]
    if oracle.pieces.choices():
        shares["branch"] = _BRANCHING
    else:
        del shares["branch"]
    if not _matrices(sampler):
        del shares["row"], shares["column"]
    else:
        # The shorter lines of a matrix are the more likely to be the objects of the model.
        tall = sum(np.sign(entries.shape[1] - entries.shape[2]) for entries in _matrices(sampler))
        shares["row" if tall >= 0 else "column"] = _FAVOURED
    if len(sampler.variables) in (1, sampler.lower.size):
        del shares["variable"]
    else:
        shares["variable"] = min(len(sampler.variables), _FAVOURED)
    return shares
