"""Every use of CVXPY's private names. `tests/test_internals.py` fails when one of them changes."""

import pickle
from collections.abc import Callable, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy import interface
from cvxpy.atoms.atom import Atom
from cvxpy.lin_ops import lin_utils
from cvxpy.problems.problem import SolverStats
from cvxpy.reductions.dcp2cone.canonicalizers import CANON_METHODS
from cvxpy.reductions.solution import Solution
from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import dims_to_solver_cones

clarabel_cones = dims_to_solver_cones

# From CVXPY 1.10 on, these two public names are functions.
HuberAtom: Any = getattr(cp, "HuberAtom", cp.huber)
PerspectiveAtom: Any = type(cp.perspective(cp.Variable(), cp.Variable(nonneg=True)))


def newer(module: Any, name: str) -> Any:
    """A class that CVXPY 1.10 has added. Before that, one of which nothing is an instance."""
    return getattr(module, name, None) or type(name, (), {})


HuberPerspectiveAtom, RSOC = newer(cp, "HuberPerspectiveAtom"), newer(cp, "RSOC")
# Whether `integer=[(0, 1), (2, 2)]` lists the entries. Before 1.10 it lists rows, then columns.
LISTS_COORDINATES = hasattr(cp.Variable, "_discrete_numpy_index")

TRAITS = "dcmodel__cache__"  # An attribute with this ending stays behind when a node is copied.


def own_domain(node: cp.Expression) -> list[cp.Constraint]:
    """The constraints that this atom alone puts on its arguments. `.domain` would recurse."""
    if type(node) is HuberPerspectiveAtom:  # Only its canonical form says so.
        return [node.args[1] >= 0]
    return list(node._domain()) if isinstance(node, Atom) else []


def leaf_value(leaf: cp.Expression) -> Any:
    """A leaf's value, without the warning that `.value` gives for a sparsity pattern."""
    if getattr(leaf, "sparse_idx", None) is None or leaf._value is None:
        return leaf._value
    dense = np.zeros(leaf.shape, dtype=leaf._value.dtype)
    dense[leaf.sparse_idx] = leaf._value
    return dense


def swap_value(leaf: cp.Expression, value: Any) -> Any:
    """Give a leaf this value, unchecked, and return what it held."""
    if getattr(leaf, "sparse_idx", None) is not None and np.shape(value) == leaf.shape != ():
        value = (value.toarray() if hasattr(value, "toarray") else value)[leaf.sparse_idx]
    before, leaf._value = leaf._value, value
    return before


def tell_traits(node: Any, traits: Sequence[bool]) -> None:
    """Put a node's `Traits` in CVXPY's own caches."""
    constant, convex, concave, nonneg, nonpos = traits
    node.is_constant__cache__ = {(): constant}
    node.is_convex__cache__ = {(): convex}
    node.is_concave__cache__ = {(): concave}
    node.is_nonneg__cache__ = {(): nonneg}
    node.is_nonpos__cache__ = {(): nonpos}


def tell_definiteness(matrix: cp.Constant, test: Callable[[Any], tuple[bool, bool] | None]) -> None:
    """Answer `is_psd` and `is_nsd` for a constant, if CVXPY has not yet and `test` can."""
    if matrix._psd_test is None and matrix._nsd_test is None:
        matrix._psd_test, matrix._nsd_test = test(matrix.value) or (None, None)


def tell_mixed_signs(constant: cp.Constant) -> None:
    """Spare CVXPY its passes over real data that is known to have entries of both signs."""
    constant._nonneg = constant._nonpos = constant._imag = False


def protect_sparse_constants() -> None:
    """Sort a sparse constant before CVXPY first asks whether it is complex.

    CVXPY asks its real and imaginary parts, which share its entries but not its indices. SciPy
    sorts those parts in place, and so scrambles the constant, without any error.
    """
    ask = interface.is_complex

    def is_complex(constant: Any, *arguments: Any, **options: Any) -> Any:
        if hasattr(constant, "indptr") and np.iscomplexobj(constant):
            constant.sum_duplicates()
        return ask(constant, *arguments, **options)

    interface.is_complex = is_complex


def geo_mean_mask(node: cp.Expression) -> Any:
    """Which entries of a `geo_mean` have a weight."""
    return getattr(node, "_keep", None)


def private_copy(original: Any) -> Any:
    """A copy with variables of its own. `deepcopy` would renumber them, but not in the caches."""
    return pickle.loads(pickle.dumps(original))


def support_function(node: cp.Expression, argument: cp.Expression) -> cp.Expression:
    """The same support function at another argument, on a copy of the set's variable."""
    return with_arguments(private_copy(with_arguments(node, [])), [argument])


def with_arguments(node: cp.Expression, args: list[cp.Expression]) -> cp.Expression:
    """The same atom on other arguments of the same shapes.

    `node.copy` calls the constructor with `get_data`, which users' atoms often lack, and which
    forgets `keepdims` for some of CVXPY's own.
    """
    twin = object.__new__(type(node))
    vars(twin).update(
        (name, value)
        for name, value in vars(node).items()
        if not name.endswith("__cache__") and not name.startswith("_lazy") and name != "name"
    )
    twin.id, twin.args = lin_utils.get_id(), args
    return twin


def first_column(data: dict[str, Any], variable: cp.Variable) -> int:
    """Where a plain variable starts in the vector of `get_problem_data`."""
    return int(data[cp.settings.PARAM_PROB].var_id_to_col[variable.id])


def next_id() -> int:
    return int(lin_utils.ID_COUNTER.count)


def reserve_ids(count: int) -> None:
    """Keep this process from reusing the ids of expressions unpickled from another."""
    lin_utils.ID_COUNTER.count = max(lin_utils.ID_COUNTER.count, count)


def canonicalize_as(atom: type, equivalent: Any) -> None:
    """Teach CVXPY an atom, given a function that writes it with one of CVXPY's own."""

    def canonicalize(_: cp.Expression, args: list[cp.Expression], **context: Any) -> Any:
        known = equivalent(*args)
        return CANON_METHODS[type(known)](known, known.args, **context)

    CANON_METHODS[atom] = canonicalize


def store_outcome(
    problem: cp.Problem, status: str, value: float, variables: list[cp.Variable], **stats: Any
) -> None:
    """Set a problem's status, value, solution and statistics, as CVXPY's own solvers do."""
    primal = {variable.id: leaf_value(variable) for variable in variables}
    dual = {one.id: one.dual_value for one in problem.constraints if _has_dual(one)}
    primal = {key: entries for key, entries in primal.items() if entries is not None}
    problem._status = status
    problem._value = value
    problem._solution = Solution(status, value, primal, dual, dict(stats))
    problem._solver_stats = SolverStats(**stats)
    problem._compilation_time = stats.get("setup_time")
    problem._solve_time = stats.get("solve_time")


def _has_dual(constraint: cp.Constraint) -> bool:
    return bool(constraint.dual_variables) and constraint.dual_variables[0].value is not None
