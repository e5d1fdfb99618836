"""A compiled model. It holds none of the user's CVXPY objects, so it can travel to a worker."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from dcmodel.cache import Cache, Made
from dcmodel.compiled.objective import Objective
from dcmodel.errors import ModelError
from dcmodel.evaluation.conditions import ConditionRows, RowKinds
from dcmodel.evaluation.graph import Batch, Graph, Rows, in_order
from dcmodel.evaluation.layout import Layout
from dcmodel.evaluation.passes.jacobian import Jacobian
from dcmodel.evaluation.passes.maps import Map
from dcmodel.evaluation.passes.tape import Tape
from dcmodel.evaluation.ranges import trends
from dcmodel.expressions.internals import next_id, reserve_ids
from dcmodel.records import Array
from dcmodel.scaling.groups import Groups
from dcmodel.scaling.magnitudes import magnitudes, with_coarse_offsets
from dcmodel.scaling.units import Units
from dcmodel.sparse import absolute, one_row, padded
from dcmodel.subproblem.choice import Router
from dcmodel.subproblem.convex import ConvexSubproblem, DCConstraints
from dcmodel.terms.plain import Moduli, plain_moduli

_ROUTERS = 8  # choices of solver and options that stay compiled
_SCALES = 3  # at which the typical sizes stay known, as one step asks for several
_MORE_SCALES, _SMALL = 50, 10_000  # for up to so many entries of z, as re-solves come back to them
_MID_OCTAVE = 0.75  # stands for every length with the same power of two


class Measured:
    """Rows, with the sizes against which their errors are judged."""

    def __init__(self, rows: Rows, absolute: Rows) -> None:
        self.size, self.absolute = rows.size, absolute
        self.values, self.sizes = Map(rows), Map(absolute)

    def terms(self, z: Array, origin: Array) -> Array:
        """Their sizes from this origin of x or from the user's, whichever are less."""
        sizes = self.sizes(np.abs(z))
        if not np.count_nonzero(origin):
            return sizes
        origin = padded(origin, z.size)
        stated = self.sizes.linear(np.abs(z + origin)) + np.abs(self.values(-origin))
        return np.minimum(sizes, stated)


def _absolute(first: Rows, second: Rows | None = None) -> Rows:
    matrix, offset = absolute(first.matrix), np.abs(first.offset)
    if second is None:
        return Rows(matrix, offset)
    matrix = matrix + absolute(second.matrix) if second.matrix.nnz else matrix
    return Rows(matrix, offset + np.abs(second.offset))


def _measures(rows: ConditionRows) -> tuple[Measured, Measured]:
    """The convex rows and the DC rows."""
    convex_constraints = Measured(rows.convex_constraints, _absolute(rows.convex_constraints))
    return convex_constraints, Measured(rows.difference, _absolute(rows.dc_g, rows.dc_h))


class Compiled:
    """g, h and the conditions as rows over one graph, with the subproblems built on them.

    Args:
        typed: It is the model as typed: h is zero, g need not be convex, nor need the DC rows.
        cache: What was made for the same model at other values of its parameters.
        like: The same model at values nearby, whose units and typical sizes are to serve.
    """

    def __init__(
        self,
        layout: Layout,
        groups: Groups,
        graph: Graph,
        g: Rows,
        h: Rows,
        conditions: ConditionRows,
        sense: float,
        typed: bool,
        cache: Cache | None = None,
        like: "Compiled | None" = None,
    ) -> None:
        self._state = layout, groups, graph, g, h, conditions, sense, typed
        self.typed, self.groups = typed, groups
        self.layout, self.graph, self.conditions, self.sense = layout, graph, conditions, sense
        self.cache = cache = cache or Cache()
        self.tape = cache.get("tape", partial(Tape, graph, cache.part("maps")), graph)
        self.g, self.h = g.matrix.toarray()[0], h.matrix.toarray()[0]
        self.offsets = float(g.offset[0]), float(h.offset[0])
        self.constant = self.offsets[0] - self.offsets[1]
        self.phi = Objective(graph, self.g, self.h)
        if not math.isfinite(self.constant + self.phi.sizes.sum()):
            raise ModelError("The objective's data overflows to infinity. Rescale it.")
        self.h_batches = self.tape.reaching(self.h) if h.matrix.data.size else []
        stated = conditions.convex_constraints, conditions.dc_g, conditions.dc_h
        measures = cache.get("measures", partial(_measures, conditions), *stated)
        self.convex_constraints, self.dc_constraints = measures
        self.bounded = bool(conditions.bound_rows.size)
        linear_h = all(graph.batches[index].operation.linear for index in self.h_batches)
        self.convex = linear_h and not self.dc_constraints.size and not typed
        self.projections: dict[float, Router | None] = {}  # by margin, for repairs
        self._routers: dict[Any, Router] = {}
        self._derived: dict[Callable, Any] = {}
        self._gauged: tuple[Units, Graph, Cache] = like._gauged if like else self._gauge()
        self.units = self._gauged[0]

    def _gauge(self) -> tuple[Units, Graph, Cache]:
        """Its units, and the graph that gives the typical sizes, with a cache for those."""
        graph, groups, hints, cache = self.graph, self.groups, self.conditions.stated, self.cache
        units = partial(Units, graph, hints, groups, cache.get("hints", Cache, graph, groups))
        scales = _MORE_SCALES if graph.size <= _SMALL else _SCALES
        typical = cache.get("typical", partial(Cache, scales), graph, groups)
        return cache.get("units", units, graph, hints, groups), graph, typical

    def __reduce__(self) -> tuple:
        # The first argument is rebuilt first, so the ids are reserved before any atom arrives.
        return _rebuild, (_Ids(), *self._state)

    @cached_property
    def jacobian(self) -> Jacobian:
        matrix = self.conditions.dc_h.matrix
        make = partial(Jacobian, self.graph, matrix)
        return self.cache.get("jacobian", make, self.graph.linear_part, matrix)

    @cached_property
    def moduli(self) -> Moduli:
        return plain_moduli(self.graph)

    @cached_property
    def beside_h(self) -> frozenset[int]:
        """The batches that no h reads, of the objective or of a constraint."""
        read = self.h != 0
        read[self.conditions.dc_h.matrix.indices] = True
        return self.graph.batches_beside(read)

    @cached_property
    def dc_h(self) -> Map:
        return Map(self.conditions.dc_h)

    @cached_property
    def subproblem(self) -> ConvexSubproblem:
        rows, dc_constraints = self.conditions, None
        if self.dc_constraints.size:
            jacobian = self.jacobian
            dc_constraints = DCConstraints(
                rows.dc_g, jacobian.rows, jacobian.columns, self._dc_sizes
            )
        return ConvexSubproblem(
            self.graph,
            self.g,
            rows.lower,
            rows.upper,
            rows.convex_constraints,
            rows.equality,
            dc_constraints,
            self.units,
            self.layout.integers,
            rows.convex_domain,
        )

    def under(self, g: Rows, kinds: RowKinds) -> "Compiled":
        """The same model as typed, with these conditions in place of its own."""
        return self._with(self.graph, self._cost(), g, kinds)

    def costing(self, weights: Array) -> "Compiled":
        """The same model as typed, with these weights on z for its objective."""
        cost, none = Rows(one_row(weights), np.array([self.constant])), Rows.zeros(1, weights.size)
        parts = self.graph, cost, none, self.conditions
        return Compiled(self.layout, self.groups, *parts, self.sense, True, like=self)

    def in_terms_of(
        self, old: Rows, g: Rows, kinds: RowKinds, more: Sequence[Batch] = ()
    ) -> tuple["Compiled", Array]:
        """The model as typed after a change of variables, and where each new entry has gone.

        Args:
            old: Its z, as a function of the new one, which has the outputs of `more` at its end.
            g: The conditions, over the new z.

        Raises:
            CycleError: If an operation would then read its own value.
        """
        batches = [b.reading(b.input.after(old)) for b in (*self.graph.batches, *more)]
        graph, places = in_order(batches, self.graph.n, old.matrix.shape[1])
        cost = self._cost().after(old).moved(places)
        return self._with(graph, cost, g.moved(places), kinds), places

    def _cost(self) -> Rows:
        return Rows(one_row(self.g), np.array([self.constant]))

    def _with(self, graph: Graph, cost: Rows, g: Rows, kinds: RowKinds) -> "Compiled":
        rows, h = self.conditions, Rows.zeros(int(kinds.dc.sum()), graph.size)
        conditions = ConditionRows(g, h, kinds, rows.names, rows.n, rows.integers)
        parts = graph, cost, Rows.zeros(1, graph.size), conditions
        return Compiled(self.layout, self.groups, *parts, self.sense, True)

    def derived(self, make: Callable[["Compiled"], Made]) -> Made:
        """`make(self)`, kept for every run on these numbers."""
        if make not in self._derived:
            self._derived[make] = make(self)
        return self._derived[make]

    @cached_property
    def trends(self) -> dict[int, Array]:
        """Whether operations rise or fall with their inputs. That matters only above a kink."""
        if not any(batch.operation.kinked for batch in self.graph.batches):
            return {}
        with np.errstate(all="ignore"):
            return trends(self.graph, self.conditions.lower, self.conditions.upper)

    @cached_property
    def structure(self) -> Cache:
        """Lasts while the parameters move only offsets, and no row comes, goes or turns."""
        rows = self.conditions
        matrices = rows.g.matrix, rows.h.matrix, self.g, self.h, self.graph.linear_part
        open_ = np.isfinite(rows.lower), np.isfinite(rows.upper), rows.lower < rows.upper
        counted = rows.convex_rows, rows.dc_rows, *self.trends.values()
        return self.cache.get("structure", Cache, *matrices, *counted, *open_)

    def structural(self, make: Callable[["Compiled"], Made]) -> Made:
        """`make(self)`, which must neither read nor hold an offset or the level of a bound."""
        return self.structure.get(make, partial(make, self))

    def _dc_sizes(self, x_sizes: Array) -> Array:
        rows, z = self.dc_constraints.absolute, magnitudes(self.graph, x_sizes, coarse=True).z
        sizes = with_coarse_offsets(rows.matrix @ z, rows.offset)
        return np.where(sizes > 0, sizes, 1.0)

    def typical(self, lengths: Array, near: Array | None = None) -> Array:
        """The typical size of each entry of z, where the variables have about these lengths.

        A user's function has no size but that which it shows `near` some z.
        """
        if near is not None and self.graph.opaque:
            return magnitudes(self.graph, self.units.spread(lengths), at=near).z
        exponents, (units, graph, known) = np.frexp(lengths)[1], self._gauged

        def make() -> Array:
            return magnitudes(graph, units.spread(np.ldexp(_MID_OCTAVE, exponents))).z

        return known.get(exponents.tobytes(), make)

    def router(self, solver: str | None, options: Mapping[str, Any]) -> Router:
        key = solver, repr(sorted(options.items()))
        if key not in self._routers:
            if len(self._routers) >= _ROUTERS:
                self._routers.clear()
            cache = self.cache.part("subproblems", _ROUTERS).part(key)
            self._routers[key] = Router(self.subproblem, solver, dict(options), cache)
        return self._routers[key]


class _Ids:
    """Unpickles into a reservation of this process's CVXPY ids.

    Only an atom without a rule carries CVXPY variables along, but a worker numbers its own from 1,
    and CVXPY would take two variables with one id for the same.
    """

    def __reduce__(self) -> tuple:
        return reserve_ids, (next_id(),)


def _rebuild(_: None, *state: Any) -> Compiled:
    return Compiled(*state)
