"""A MINLPLib instance in CVXPY, in CasADi, in SCIP, and in plain floats for judging a point."""

import ast
import math
import operator
from functools import partial
from types import SimpleNamespace

import cvxpy as cp

import dcmodel as dc

_BINARY = {ast.Mult: operator.mul, ast.Div: operator.truediv}
_COMPARE = {"<=": operator.le, ">=": operator.ge, "==": operator.eq}
_FLOATS = SimpleNamespace(**{**vars(math), "abs": abs, "power": math.pow})


def _cvxpy_power(base, p):
    if not isinstance(p, float):
        return cp.exp(p * cp.log(base))
    return dc.power(base, p) if p.is_integer() and not base.is_nonneg() else base**p


_CVXPY = SimpleNamespace(
    exp=cp.exp, log=cp.log, sqrt=cp.sqrt, abs=cp.abs, sin=cp.nlp.sin, cos=cp.nlp.cos,
    power=_cvxpy_power,
)  # fmt: skip


def _terms(node: ast.AST, values: dict, library) -> list:
    """The signed terms of a sum. Long sums are deep trees, so this walks them with a stack."""
    terms, stack = [], [(node, True)]
    while stack:
        node, plus = stack.pop()
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
            stack += [(node.right, plus == isinstance(node.op, ast.Add)), (node.left, plus)]
        else:
            term = _value(node, values, library)
            terms.append(term if plus else -term)
    return terms


def _value(node: ast.AST, values: dict, library):
    if isinstance(node, ast.Constant):
        return float(node.value)
    if isinstance(node, ast.Name):
        return values[node.id]
    if isinstance(node, ast.UnaryOp):
        operand = _value(node.operand, values, library)
        return -operand if isinstance(node.op, ast.USub) else operand
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
        first, *rest = _terms(node, values, library)
        return sum(rest, first)
    call = isinstance(node, ast.Call)
    args = [
        _value(arg, values, library) for arg in (node.args if call else (node.left, node.right))
    ]
    if not call and type(node.op) in _BINARY:
        return _BINARY[type(node.op)](*args)
    numbers = all(isinstance(arg, float) for arg in args)
    return getattr(_FLOATS if numbers else library, node.func.id if call else "power")(*args)


def _evaluate(formula: str, values: dict, library):
    return _value(ast.parse(formula, mode="eval").body, values, library)


def _box(instance: dict) -> tuple[list[float], list[float]]:
    lower = [-math.inf if one[1] is None else one[1] for one in instance["variables"]]
    return lower, [math.inf if one[2] is None else one[2] for one in instance["variables"]]


def in_cvxpy(instance: dict) -> tuple[cp.Problem, list[cp.Variable]]:
    variables = {}
    for (name, *_, integer), low, high in zip(instance["variables"], *_box(instance)):
        bounds = [low, high] if math.isfinite(low) or math.isfinite(high) else None
        variables[name] = cp.Variable(name=name, bounds=bounds, nonneg=low >= 0, integer=integer)
    constraints = [
        _COMPARE[relation](_evaluate(left, variables, _CVXPY), right)
        for left, relation, right in instance["constraints"]
    ]
    goal = cp.Maximize if instance["sense"] == "max" else cp.Minimize
    objective = goal(_evaluate(instance["objective"], variables, _CVXPY))
    return cp.Problem(objective, constraints), list(variables.values())


def in_casadi(instance: dict, casadi) -> tuple[dict, dict]:
    """The problem for `nlpsol`, and its bounds."""
    library = SimpleNamespace(**{**vars(casadi), "abs": casadi.fabs, "power": operator.pow})
    x = casadi.SX.sym("x", len(instance["variables"]))
    values = {one[0]: x[i] for i, one in enumerate(instance["variables"])}
    objective = _evaluate(instance["objective"], values, library)
    rows = instance["constraints"]
    problem = {
        "x": x,
        "f": -objective if instance["sense"] == "max" else objective,
        "g": casadi.vertcat(*(_evaluate(left, values, library) for left, _, _ in rows)),
    }
    bounds = dict(zip(("lbx", "ubx"), _box(instance)))
    bounds["lbg"] = [-math.inf if relation == "<=" else right for _, relation, right in rows]
    bounds["ubg"] = [math.inf if relation == ">=" else right for _, relation, right in rows]
    return problem, bounds


def verdict(instance: dict, point: list) -> tuple[bool, bool]:
    """Whether a point is feasible to 1e-6 of its terms, and within 1e-4 of the best known value."""
    values = {}
    try:
        for (name, *_, integer), x, low, high in zip(instance["variables"], point, *_box(instance)):
            values[name] = float(min(max(round(float(x)) if integer else float(x), low), high))
            if not abs(values[name] - x) <= 1e-5 * (1 + abs(x)):
                return False, False
        for left, relation, right in instance["constraints"]:
            terms = [-right, *_terms(ast.parse(left, mode="eval").body, values, _FLOATS)]
            allowed = 1e-6 * (1 + max(map(abs, terms)))
            above, below = not sum(terms) <= allowed, not sum(terms) >= -allowed
            if (above and relation != ">=") or (below and relation != "<="):
                return False, False
        excess = _evaluate(instance["objective"], values, _FLOATS) - instance["best"]
    except (ArithmeticError, TypeError, ValueError):
        return False, False
    excess = -excess if instance["sense"] == "max" else excess
    return True, excess <= 1e-4 * max(1, abs(instance["best"]))


def in_scip(instance: dict, scip) -> tuple:
    """The model, which minimises, and its variables."""
    model, values = scip.Model(), {}
    library = SimpleNamespace(**{**vars(scip), "abs": abs, "power": partial(_scip_power, scip)})
    for name, low, high, integer in instance["variables"]:
        values[name] = model.addVar(lb=low, ub=high, vtype="I" if integer else "C")
    for left, relation, right in instance["constraints"]:
        model.addCons(_COMPARE[relation](_evaluate(left, values, library), right))
    objective, level = _evaluate(instance["objective"], values, library), model.addVar(lb=None)
    model.addCons((-objective if instance["sense"] == "max" else objective) <= level)
    model.setObjective(level)
    return model, list(values.values())


def _scip_power(scip, base, p):
    if isinstance(p, float):
        return scip.scip.buildGenExprObj(base) ** p
    return scip.exp(p * (math.log(base) if isinstance(base, float) else scip.log(base)))
