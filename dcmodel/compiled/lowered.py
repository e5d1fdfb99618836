"""From a checked model to numbers, as typed or as split."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from dcmodel.cache import Cache, same
from dcmodel.compiled.gauge import Gauge
from dcmodel.compiled.model import Compiled
from dcmodel.evaluation.conditions import ConditionRows, RowKinds
from dcmodel.evaluation.form import Form
from dcmodel.evaluation.graph import Graph, Rows
from dcmodel.evaluation.layout import Layout
from dcmodel.evaluation.lowering.driver import Lowering
from dcmodel.evaluation.lowering.scalars import stacked
from dcmodel.expressions.printing import show, show_constraint
from dcmodel.modeling.bounds import Bound
from dcmodel.modeling.constraints import Condition
from dcmodel.modeling.model import Model
from dcmodel.records import Array
from dcmodel.scaling.groups import Groups, groups_of
from dcmodel.scaling.origin import find_origin
from dcmodel.scaling.shift import shifted, shifted_graph
from dcmodel.sparse import one_row


def describe(condition: Condition) -> str:
    source = condition.source
    text = str(source) if isinstance(source, Bound) else show_constraint(source)
    return text if condition.owner is None else f"{text} (the domain of {show(condition.owner)})"


class _Names(Sequence):
    """The conditions' names, made when asked for. A worker process receives plain strings."""

    def __init__(self, conditions: list[Condition]) -> None:
        self.conditions = conditions

    def __len__(self) -> int:
        return len(self.conditions)

    def __getitem__(self, index: Any) -> Any:
        return describe(self.conditions[index])

    def __reduce__(self) -> tuple:
        return list, (list(self),)


class LoweredModel:
    """A model's template, with what no parameter changes: which row states which condition.

    Args:
        typed: Lower the model as typed, and not its split.
    """

    def __init__(
        self, model: Model, typed: bool, layout: Layout, values: Mapping[int, Any]
    ) -> None:
        lowering = Lowering(layout, values, typed)
        g, h, conditions = (model.objective, None, model.conditions) if typed else model.split[:3]
        objective = [
            Form.constant(np.zeros(1))
            if part is None
            else lowering.lower(part, name if model.typed is None else "the objective").real
            for part, name in ((g, "g"), (h, "h"))
        ]
        numbers = {id(constraint): number for number, constraint in enumerate(model.constraints)}
        convex, concave = [], []
        for condition in conditions:
            if isinstance(bound := condition.g, Bound):
                convex.append(lowering.bound(bound.variable, bound.side, bound.limit))
                continue
            number = numbers.get(id(condition.source))
            where = "a bound or domain" if number is None else f"constraint {number}"
            convex.append(lowering.rows(condition.g, where))
            if condition.h is not None and not typed:
                concave.append(lowering.lower(condition.h, where, True).real)
        self.kinds = _row_kinds(conditions, [form.size for form in convex])
        lower = Form.constant(np.zeros(self.kinds.dc.sum())) if typed else Form.stack(concave)
        self.template = lowering.finish([*objective, stacked(convex), lower])
        self.names, self.layout, self.sense = _Names(conditions), layout, model.sense
        self.typed, self.cache, self.varies = typed, Cache(), bool(values)
        self.gauge: Gauge | None = None

    def compiled(
        self, changed: Mapping[int, Any], origin: Array | None, resuming: bool = False
    ) -> Compiled:
        """The model as numbers, once these parameters have changed. May raise `Stale`.

        Args:
            origin: What to measure x from. Without one, it is found from the data.
            resuming: Keep the origin and the units that were last found, if they still fit.
        """
        self.gauge = self.gauge if resuming else None  # It holds the old numbers in memory.
        layout, (stated, (g, h, upper, lower)) = self.layout, self.template.numbers(changed)
        conditions = rows = self._conditions("as stated", upper, lower)
        graph = stated = stated.confined(rows.lower, rows.upper)
        like = self.gauge.compiled if self.gauge and self.gauge.fits(graph, rows) else None
        if like is not None and (origin is None or same(origin, like.layout.origin)):
            groups, origin = like.groups, like.layout.origin
        else:
            like, groups = None, self._groups(graph, rows)
            origin = self._origin(graph, rows, groups) if origin is None else origin
        if origin is not None and np.count_nonzero(origin):
            layout = layout.moved_to(origin)
            graph, origin = shifted_graph(graph, origin)
            g, h, upper, lower = (shifted(part, origin) for part in (g, h, upper, lower))
            conditions = self._conditions("shifted", upper, lower)
        parts = layout, groups, graph, g, h, conditions, self.sense, self.typed
        compiled = Compiled(*parts, self.cache.part("compiled"), like)
        self.gauge = self.gauge if like else Gauge(compiled, stated, rows)
        return compiled

    def _groups(self, graph: Graph, rows: ConditionRows) -> Groups:
        read = graph.linear_part, rows.g.matrix, rows.h.matrix, rows.upper - rows.lower
        return self.cache.get("groups", partial(groups_of, graph, rows, self.layout), *read)

    def _origin(self, graph: Graph, rows: ConditionRows, groups: Groups) -> Array | None:
        kept = self.cache if self.varies else Cache()
        find = partial(find_origin, graph, rows, groups, self.typed, kept)
        with np.errstate(all="ignore"):
            return self.cache.get("origin", find, graph, rows)

    def _conditions(self, key: str, g: Rows, h: Rows) -> ConditionRows:
        fixed = self.kinds, self.names, self.layout.n, self.layout.integers
        parts = self.cache.part((key, "parts")) if self.varies else None
        return self.cache.get(key, partial(ConditionRows, g, h, *fixed, parts), g, h)


def _row_kinds(conditions: list[Condition], sizes: Any) -> RowKinds:
    condition_of = np.arange(len(sizes)).repeat(np.array(sizes, np.intp))
    flags = [(c.equality, c.owner is not None, c.h is not None, c.sign < 0) for c in conditions]
    equality, domain, dc, opposite = (
        np.array(flags, dtype=bool).reshape(-1, 4)[condition_of].T.copy()
    )
    twin = np.full(condition_of.size, -1)
    # The second half of a nonlinear equality follows the first, with the opposite sign.
    if (second := opposite.nonzero()[0]).size:
        twin[second] = second - np.bincount(condition_of)[condition_of[second]]
        twin[twin[second]] = second
    return RowKinds(condition_of, equality, domain, dc, twin)


def rejoined(model: Model, split: Compiled) -> Compiled:
    """The model as typed on the graph of its split, which must only have sorted its terms."""
    rows, graph = split.conditions, split.graph
    halves = np.array([condition.sign >= 0 for condition in model.split.conditions], dtype=bool)
    sizes = np.bincount(rows.kinds.condition, minlength=halves.size)[halves]
    kinds = _row_kinds(model.conditions, sizes)
    stated = rows.g
    if rows.h.size:
        spread = sp.eye_array(rows.g.size, format="csr")[:, np.flatnonzero(rows.kinds.dc)]
        stated = Rows(
            stated.matrix - spread @ rows.h.matrix, stated.offset - spread @ rows.h.offset
        )
        stated = stated.take(np.flatnonzero(halves[rows.kinds.condition]))
    conditions = ConditionRows(
        stated,
        Rows.zeros(int(kinds.dc.sum()), graph.size),
        kinds,
        _Names(model.conditions),
        graph.n,
        rows.integers,
    )
    objective = Rows(one_row(split.phi.weights), np.array([split.constant]))
    cache = split.cache.part("typed")
    cache.get("tape", lambda: split.tape, graph)
    return Compiled(
        split.layout,
        split.units.groups,
        graph,
        objective,
        Rows.zeros(1, graph.size),
        conditions,
        split.sense,
        True,
        cache,
    )
