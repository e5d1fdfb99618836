"""A model, its split, its subproblem and its route, in a page."""

import math
from collections.abc import Sequence

import cvxpy as cp
from cvxpy.atoms.elementwise.power import Power

from dcmodel.compiled.lowered import describe
from dcmodel.display.text import Text, counted
from dcmodel.expressions.printing import shorten, show
from dcmodel.modeling.model import Model
from dcmodel.oracles.factory import CompiledFactory
from dcmodel.oracles.routes import first_route
from dcmodel.solvers.choice import Solver, first_solver

_LISTED = 6
_LINE = 160  # characters


def summary(model: Model) -> list[tuple[str, str]]:
    """The few lines that stand for a problem."""
    rows = []
    if model.typed is not None:
        rows.append(("maximise" if model.sense < 0 else "minimise", show(model.typed)))
    if model.given or model.has_tight_split:
        rows += [(name, show(part)) for name, part in zip("gh", model.given or model.split)]
    rows.append(("variables", _leaves(model.variables)))
    if model.parameters:
        rows.append(("parameters", _leaves(model.parameters)))
    return [*rows, ("constraints", f"{len(model.constraints):,}")]


def _leaves(leaves: Sequence[cp.Expression]) -> str:
    words = [f"{show(leaf)} {leaf.shape or ''}".rstrip() for leaf in leaves[:_LISTED]]
    more = f" and {len(leaves) - _LISTED:,} more" if len(leaves) > _LISTED else ""
    return shorten(", ".join(words)) + more


def _listing(title: str, conditions: Sequence) -> list[str]:
    distinct = list({id(condition.source): condition for condition in conditions}.values())
    lines = [f"{title}: {len(distinct) or 'none'}"]
    lines += [f"  {shorten(describe(condition), _LINE)}" for condition in distinct[:_LISTED]]
    if len(distinct) > _LISTED:
        lines.append(f"  ... and {len(distinct) - _LISTED:,} more")
    return lines


def _local_parts(model: Model) -> list[str]:
    parts = list(dict.fromkeys(map(show, model.loose_parts[: _LISTED**2])))[:_LISTED]
    lines = ["Split locally, into a linearisation and the convex part of its curvature:"]
    lines += [f"  {shorten(part, _LINE)}" for part in parts] or ["  every part that is not convex"]
    if len(model.loose_parts) > _LISTED:
        lines.append(f"  ... {len(model.loose_parts):,} in all")
    if model.has_split:
        lines.append("  The named methods use a global split instead: see problem.g and problem.h.")
    return lines


def explain(model: Model, factory: CompiledFactory | None, solver: str | None) -> Text:
    """`factory` is None while a parameter has no value."""
    compiled = None if factory is None else factory.compiled
    tight = model.has_tight_split if compiled is None else not compiled.typed
    conditions = model.split.conditions if tight else model.conditions
    lines = ["Minimise φ = g − h."]
    if model.typed is not None:
        goal = "Maximise" if model.sense < 0 else "Minimise"
        split = "Its negative is" if model.sense < 0 else "It is"
        lines = [f"{goal} {show(model.typed)}", *[f"{split} split as φ = g − h."] * tight]
    parts = model.split[:2] if tight else model.given or ()
    for name, part in zip("gh", parts):
        lines.append(f"  {name} = {show(part)}   ({part.curvature.lower()})")
    if not tight:
        lines += _local_parts(model)
    lines.append(f"Variables: {_leaves(model.variables)}")
    if model.parameters:
        lines.append(f"Parameters: {_leaves(model.parameters)}")

    domains = [condition for condition in conditions if condition.owner is not None]
    stated = [condition for condition in conditions if condition.owner is None]
    dc = {id(condition.source) for condition in stated if condition.h is not None}
    lines += _listing("Convex constraints", [c for c in stated if id(c.source) not in dc])
    lines += _listing("DC constraints", [c for c in stated if id(c.source) in dc])
    lines += _listing("Domain restrictions", domains)
    if any(isinstance(c.owner, Power) and c.owner.p.value > 1 for c in domains):
        lines.append(
            "  In CVXPY, u**p requires u >= 0 unless p is 2, 4, 8, ... For u of either sign "
            "write dcmodel.power(u, p)."
        )

    penalised = any(condition.h is not None for condition in conditions)
    penalty = " + τ·(violation of the linearised DC constraints)" if penalised else ""
    if tight:
        lines.append("Subproblem, with w a subgradient of h at the current point:")
        lines.append(f"  argmin g(x) − ⟨w, x⟩{penalty}")
    else:
        lines.append("Subproblem, within a trust region around the current point:")
        lines.append(f"  argmin (the convex model of the objective){penalty}")
    if any(condition.h is None for condition in conditions):
        lines.append("  under the convex constraints and the domains")
    if compiled is None:
        lines.append("Route: chosen once every parameter has a value.")
    elif compiled.conditions.conflict:
        lines.append(f"Route: none, as the model is infeasible. {compiled.conditions.conflict}")
    elif not tight:
        lines.append(f"  in {counted(compiled.layout.n, 'real unknown')}")
        lines.append(f"Route: {compiled.derived(first_solver).value}.")
    elif factory is not None and factory.oracle(math.inf).multipliers:
        lines.append(f"  in {counted(compiled.layout.n, 'real unknown')}")
        lines.append(f"Route: {Solver.MULTIPLIERS.value}. The named methods use a conic solver.")
    else:
        route = first_route(compiled, solver, {})
        lines.append(f"  in {counted(compiled.layout.n, 'real unknown')}")
        lines.append(f"Route: {route.name}, because {route.reason}.")
        if compiled.convex:
            lines.append("The model is convex, so one subproblem solves it.")
    if factory is not None and (relaxed := factory.relaxed_route()) is not None:
        lines.append(
            f'But "auto" goes by {relaxed.name}, for as long as any inequalities stay slack and '
            "any other kinks stay slight."
        )
    return Text("\n".join(lines))
