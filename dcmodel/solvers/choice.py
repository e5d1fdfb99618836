"""Which solver "auto" gives a model to first. It goes by counts of work, and never by the clock."""

from enum import Enum

import numpy as np

from dcmodel.compiled.cardinality import limits_on_nonzeros
from dcmodel.compiled.model import Compiled
from dcmodel.compiled.polarity import added
from dcmodel.evaluation.atoms.bilinear import MatrixProduct
from dcmodel.evaluation.atoms.convolution import Convolution
from dcmodel.evaluation.atoms.norms import Norm2
from dcmodel.evaluation.atoms.products import MatMul
from dcmodel.evaluation.atoms.running_sums import CumSum
from dcmodel.evaluation.atoms.spectral import (
    LargestEigenvalues,
    MatrixFraction,
    NuclearNorm,
    OfEigenvalues,
    SpectralNorm,
)
from dcmodel.evaluation.form import entry_rows
from dcmodel.evaluation.graph import Batch
from dcmodel.evaluation.operation import is_root
from dcmodel.reductions.counting import CountedProgram
from dcmodel.reductions.definitions import definitions_of
from dcmodel.reductions.gaps import liftable_at_a_price
from dcmodel.reductions.leaving_out import core_of
from dcmodel.reductions.liftable import is_steep_over, liftable
from dcmodel.reductions.naming import names_of
from dcmodel.reductions.smooth import SmoothProgram, has_gradient, is_sharp, smooth_program
from dcmodel.reductions.substitution import substituted
from dcmodel.solvers.lagrangian.continuation import continuation_of
from dcmodel.solvers.lagrangian.envelopes import envelope_of
from dcmodel.solvers.lagrangian.function import held_up
from dcmodel.solvers.lagrangian.quasi_newton import DENSE
from dcmodel.solvers.lagrangian.spheres import spheres_of
from dcmodel.solvers.lagrangian.ties import ties_of
from dcmodel.solvers.stiffness import second_differences
from dcmodel.solvers.work import evaluation_work, factor_exceeds, is_tangled, jacobian_work
from dcmodel.sparse import row_lengths
from dcmodel.terms.kinks import kink_of

# Below these, a few dozen conic solves cost no more than a thousand gradients, and are more exact.
_LEAST_STORED = 4_000
_LEAST_ENTRIES = 400
_DENSE_DATA = 15_000  # numbers stored, from which it is large however few its entries
_DEAR_CONE = 16  # rows
_FEW_PIECES = 1_500  # unknowns and pieces of kinks, up to which Newton's matrices are cheap
_FEW_UNDER_CONES = 1_000
_MOSTLY_CONES = 0.1  # their entries for each unknown and piece, from which they decide
_MANY_NORMS = 10
_MANY_CONES = _MANY_KINKS = 100
_CHAINED = 0.25  # equalities for each unknown, at which gradients crawl
_MOSTLY_NAMES = 0.7  # of the unknowns. At a half, the definitions may be differential equations.
_PIECES_EACH = 30  # of kinks for each of them, at most
_SHORT = 10  # terms in the average sum of such a model
_MOSTLY_STIFF = 0.75  # second differences for each unknown. A baseline under sparse peaks has half.
# Multiplications in a stiff model's factorisation, for each unknown: if it is smooth, if it has
# kinks, and if many rows slow the gradients further.
_LINE, _MESH, _UNDER_ROWS = 300, 1e4, 1e5
_LONGEST_LINK = 300  # unknowns that one of them reads, by any path
_SPARSE = 30  # numbers stored for each unknown, up to which those matrices are sparse
_DEAR_HESSIAN = 10_000_000  # those numbers, times the unknowns, in a model with rows
_DENSE_HESSIAN = 200_000  # entries, above which gradients alone are the quicker
_DENSE_UNDER_BOUNDS = 5_000  # the same where there are no rows to slow them
_DEAR_FACTOR = 3e7  # multiplications, from which a Newton step costs hundreds of gradients
_DEAR_CONIC_FACTOR = 1e6  # the same for a convex step, which has dozens of factorisations
_DEAR_JACOBIAN = 20  # times the work of one evaluation
_FEW_ON_SPHERES = 100  # unknowns, up to which steps with the true curvature are the quicker
_VERY_MANY = 5_000  # unknowns
_MANY = 30  # unknowns, from which BFGS learns a dense Hessian quicker than it can be formed


class Solver(Enum):
    """Each with the words that `explain` has for it."""

    NEWTON = "Newton steps first, because the model is smooth, or is so once its kinks are lifted"
    MULTIPLIERS = "an augmented Lagrangian first, because the model is large"
    CONVEX_STEPS = "a convex solver at each step, because a minimum may lie on a kink"


def closes_gaps(typed: Compiled) -> bool:
    """Whether Newton's method is to take kinks in equalities, where convex steps would crawl."""
    return typed.structural(liftable_at_a_price) is not None and is_chained(typed)


def first_solver(typed: Compiled) -> Solver:
    if (core := typed.derived(core_of)) is not None and is_chained(core.program.compiled):
        return Solver.NEWTON
    n, large = int((typed.conditions.lower < typed.conditions.upper).sum()), is_large(typed)
    if large and (defined := typed.derived(definitions_of)):
        names, plain = defined.entries.size > _MOSTLY_NAMES * n, defined.compiled
        # Newton's method would carry every name through each exchange of a kink's pieces.
        if names and kinks(plain) >= _MANY_KINKS and not is_chained(plain) and has_envelopes(typed):
            return Solver.MULTIPLIERS
        if (names or not is_chained(typed)) and plain.derived(first_solver) is Solver.MULTIPLIERS:
            return Solver.MULTIPLIERS
    if n >= _FEW_ON_SPHERES and _only_spheres(typed) and has_envelopes(typed):
        return Solver.MULTIPLIERS
    smooth = typed.derived(smooth_program)
    possible = smooth is not None or typed.structural(liftable) is not None
    if not possible and typed.derived(closes_gaps):
        return Solver.NEWTON
    if possible and large and typed.derived(is_stiff):
        return Solver.NEWTON
    dear = large and not (possible and _suits_newton(typed, n))
    if smooth is not None and is_smooth_in_a_box(typed) and not is_chained(typed):
        dear = dear or bool(typed.derived(names_of)) or smooth.is_dense(_DENSE_UNDER_BOUNDS)
    # The envelopes of many norms reach their tips with no further unknowns or rows.
    tips = _added_norms(typed, tips=not large) >= _MANY_NORMS and not is_chained(typed)
    if (tips or dear) and has_envelopes(typed):
        return Solver.MULTIPLIERS
    return Solver.NEWTON if possible else Solver.CONVEX_STEPS


def _suits_newton(typed: Compiled, n: int) -> bool:
    """Whether its matrices stay cheap on a large model with so many free unknowns."""
    smooth, stored, pieces = typed.derived(smooth_program), _stored(typed), _pieces(typed)
    if smooth is None and _cone_entries(typed) >= _MOSTLY_CONES * (n + pieces):
        return n <= _FEW_UNDER_CONES
    if is_chained(typed):
        return True
    dense = stored > _SPARSE * n
    if smooth is not None and pieces <= _FEW_PIECES:
        dear = stored * n > _DEAR_HESSIAN or is_smooth_in_a_box(typed)
        return not ((dense and n >= _MANY and dear) or _fills_in(smooth))
    # Each entry that a root holds at zero costs Newton's method steps of its own.
    lifted, core = typed.structural(liftable), typed.derived(core_of)
    roots = lifted is not None and any(is_steep_over(one, lifted) for one in typed.graph.batches)
    return not (dense or roots or n + pieces > _FEW_PIECES or (core and _fills_in(core.program)))


def first_for_split(split: Compiled, typed: Compiled) -> Solver:
    """Where convex steps are cheap, they also try exchanges, and so find a better support."""
    solver = typed.derived(first_solver)
    exchanges = solver is Solver.MULTIPLIERS and typed.derived(limits_on_nonzeros)
    if not exchanges and (
        solver is not Solver.NEWTON or is_chained(typed) or typed.derived(is_stiff)
    ):
        return solver
    dear = has_dear_cones(split) or _has_dear_steps(typed) or _has_long_sums(typed)
    if not dear and (plain := substituted(typed)) is not typed:
        dear = plain.derived(first_solver) is Solver.MULTIPLIERS
    if dear and has_envelopes(typed):
        return Solver.MULTIPLIERS
    return Solver.CONVEX_STEPS if exchanges or _ends_in_corners(split) else Solver.NEWTON


def _ends_in_corners(split: Compiled) -> bool:
    """Whether convex steps go from corner to corner, and so soon end, with exact zeros."""
    return (_has_flat_g(split) or kinks(split) >= _MANY_KINKS) and not split.dc_constraints.size


def _has_flat_g(split: Compiled) -> bool:
    return bool(split.graph.piecewise_linear_entries()[split.g != 0].all())


def kinks(compiled: Compiled) -> int:
    """Its sharp operations and subtracted roots, counted by their inputs."""
    return sum(
        one.input.size
        for index, one in enumerate(compiled.graph.batches)
        if is_sharp(one.operation) or (is_root(one.operation) and index in compiled.h_batches)
    )


def is_beyond_one_conic_solve(convex: Compiled) -> bool:
    """One solve settles a convex model, to more digits and with certificates, so this is rare."""
    graph, rows = convex.graph, convex.conditions.convex_constraints
    readers = (batch.input for batch in graph.batches if not batch.operation.linear)
    if graph.n < _VERY_MANY:
        return False
    curved = not _has_flat_g(convex)
    return (curved and not rows.size) or graph.is_large_written_out(rows, *readers)


def _has_dear_steps(typed: Compiled) -> bool:
    return is_large(typed) and factor_exceeds(typed, _DEAR_CONIC_FACTOR)


def _has_long_sums(typed: Compiled) -> bool:
    return typed.graph.n >= _VERY_MANY and typed.derived(names_of) is not None


def _fills_in(smooth: SmoothProgram) -> bool:
    typed = smooth.compiled
    if not (is_large(typed) and typed.graph.n**3 > 3 * _DEAR_FACTOR):
        return False
    if factor_exceeds(typed, _DEAR_FACTOR):  # Each test spares the next where that would be dear.
        return True
    names = typed.derived(names_of) if _stored(typed) <= _SHORT * typed.graph.n else None
    if names and (named := names.compiled.derived(smooth_program)):
        typed, smooth = names.compiled, named
    dear = typed.structural(jacobian_work) > _DEAR_JACOBIAN * evaluation_work(typed)
    return dear or smooth.is_dense(_DENSE_HESSIAN)


def _only_spheres(typed: Compiled) -> bool:
    """Whether it has constraints besides bounds and domains, and none of them needs a penalty."""
    stated = np.append(typed.conditions.convex_rows, typed.conditions.dc_rows)
    rows = np.count_nonzero(~typed.conditions.kinds.domain[stated])
    if not 0 < 2 * rows <= typed.graph.n:
        return False
    return rows == sum(one.rows.size for one in spheres_of(SmoothProgram(typed, False)))


def _cone_entries(typed: Compiled) -> int:
    """Of the matrices whose spectra matter, in a model with nonconvex constraints."""
    return bool(typed.dc_constraints.size) * sum(
        batch.input.size
        for batch in typed.graph.batches
        if isinstance(batch.operation, OfEigenvalues | SpectralNorm)
    )


def _pieces(typed: Compiled) -> int:
    """Of the kinks on which a minimum may lie. Among many norms, some are likely to be zero."""
    rising, pieces = added(typed)[0], 0
    for batch in typed.graph.batches:
        count, operation = int(rising[batch.span].sum()), batch.operation
        if kink_of(operation) is not None and (count >= _MANY_NORMS or is_sharp(operation)):
            pieces += max(batch.width, 2) * count
    return pieces


def is_smooth_in_a_box(typed: Compiled) -> bool:
    smooth = typed.derived(smooth_program)
    return smooth is not None and not (smooth.rows.size or _pieces(typed))


def _added_norms(compiled: Compiled, tips: bool = False) -> int:
    """With `tips`, only those that can vanish, as they have no constant among their inputs."""
    count = 0
    for one in compiled.graph.batches:
        if isinstance(one.operation, Norm2):
            constant = (row_lengths(one.input.matrix.indptr) == 0) & (one.input.offset != 0)
            rounded = constant.reshape(one.width, -1).any(axis=0)
            count += int(((compiled.g[one.span] > 0) & ~(rounded & tips)).sum())
    return count


def _curves(split: Compiled) -> int:
    """The inputs of exponentials, logarithms and powers other than squares, in the subproblem."""
    needed = split.graph.needed_by(np.append(split.g.nonzero(), split.conditions.g.matrix.indices))
    return sum(
        one.width * int(needed[one.span].sum())
        for one in split.graph.batches
        if not (one.operation.linear or one.operation.polyhedral or one.operation.degree in (1, 2))
    )


def is_small(split: Compiled) -> bool:
    """Whether its convex steps are cheap. Each curved row, norm or curve costs them a cone."""
    kinds = split.conditions.kinds
    cones = max((kinds.dc | (kinds.twin >= 0)).sum(), _added_norms(split), _curves(split))
    return cones < _MANY_CONES and not is_large(split)


def is_smoothed(compiled: Compiled) -> bool:
    """Whether smooth terms tie neighbours together, so that plain gradient steps crawl.

    Beside a matrix of data, proximal steps gain more from the zeros than a factorisation would.
    """
    batches = compiled.graph.batches
    short = all(b.stored <= _SHORT * b.input.size and not b.operation.linear for b in batches)
    return compiled.graph.n > DENSE and short and ties_of(compiled).smooth


def is_stiff(typed: Compiled) -> bool:
    """Whether it is a chain whose speeds have been eliminated. Gradients crawl on that likewise."""
    n = typed.graph.n
    ruled = typed.conditions.constraints.size >= _CHAINED * n
    if second_differences(typed) < (_CHAINED if ruled else _MOSTLY_STIFF) * n:
        return False
    most = _UNDER_ROWS if ruled else _MESH if _pieces(typed) else _LINE
    return not factor_exceeds(typed, most * n)


def running_sums(compiled: Compiled) -> int:
    """Their entries, each of which is the last plus a term, as if by an equality."""
    return sum(one.width for one in compiled.graph.batches if isinstance(one.operation, CumSum))


def may_be_chained(compiled: Compiled) -> bool:
    """A quick test, which spares most splits the compiling of their form as typed."""
    kinds = compiled.conditions.kinds
    links = np.count_nonzero(kinds.equality | (kinds.twin >= 0)) + running_sums(compiled)
    return bool(links >= _CHAINED * compiled.graph.n)


def is_chained(typed: Compiled) -> bool:
    """Whether it is mostly sparse equalities, as along a trajectory, once long sums have names."""
    if not may_be_chained(typed):
        return False
    names = typed.derived(names_of)
    return (names.compiled if names else typed).derived(_is_chained)


def _is_chained(typed: Compiled) -> bool:
    graph, rows = typed.graph, typed.conditions
    equalities = typed.structural(_links)
    sums, terms = rows.g.size, _stored(typed)
    for batch in graph.batches:
        length = batch.operation.dense.shape[1] if isinstance(batch.operation, MatMul) else 0
        if length > _LONGEST_LINK:  # It counts as if it were written out.
            terms += length * (batch.stop - batch.start)
        else:
            sums += batch.input.size
    if equalities < _CHAINED * graph.n or terms > _SHORT * sums:
        return False
    if has_dear_cones(typed) or any(isinstance(b.operation, MatrixProduct) for b in graph.batches):
        return False
    few = _pieces(typed) <= max(_FEW_PIECES, _PIECES_EACH * equalities)
    return few and not typed.structural(is_tangled)


def _links(typed: Compiled) -> int:
    """The short equalities, less those that share no unknown, as a simplex or a sphere for each."""
    rows, n = typed.conditions, typed.graph.n
    matrix = rows.g.take(np.flatnonzero(rows.kinds.equality)).matrix
    linking = (np.bincount(matrix.indices)[matrix.indices] > 1) | (matrix.indices >= n)
    for batch in typed.graph.batches:  # A dense map alone ties all that it reads, in no order.
        if isinstance(batch.operation, MatMul):
            linking &= ~batch.holds(matrix.indices)
    linked = np.zeros(rows.g.size, dtype=bool)
    linked[np.flatnonzero(rows.kinds.equality)[entry_rows(matrix.indptr)[linking]]] = True
    linked &= typed.graph.reach_of(rows.g) <= _LONGEST_LINK
    links = np.append(linked[rows.convex_rows], linked[rows.dc_rows])
    if n >= _FEW_ON_SPHERES and links.sum() >= _CHAINED * n:
        for one in spheres_of(SmoothProgram(typed, False)):
            links[one.rows] = False
    return int(links.sum())


def _stored(compiled: Compiled) -> int:
    """The numbers of the model, as a factorisation would need them."""
    batches = compiled.graph.batches
    taps = (
        b.width * b.operation.kernel.size for b in batches if isinstance(b.operation, Convolution)
    )
    return sum(b.stored for b in batches) + sum(taps) + compiled.conditions.g.matrix.nnz


def is_large(compiled: Compiled) -> bool:
    graph, stored = compiled.graph, _stored(compiled)
    entries = graph.n + compiled.conditions.convex_rows.size
    entries += sum(batch.input.size for batch in graph.batches)
    least = _LEAST_STORED if entries >= _LEAST_ENTRIES else _DENSE_DATA
    return stored >= least or has_dear_cones(compiled)


def has_dear_cones(compiled: Compiled) -> bool:
    """Whether one conic solve, with a block for each semidefinite cone, costs many gradients."""
    work = 0
    for batch in compiled.graph.batches:
        if isinstance(operation := batch.operation, LargestEigenvalues):
            work += batch.count * operation.rows**4
        elif isinstance(operation, OfEigenvalues | SpectralNorm | NuclearNorm):
            work += batch.count * (operation.rows + batch.width // operation.rows) ** 4
    return work >= _DEAR_CONE**4


def _is_continued(root: Batch, typed: Compiled) -> bool:
    found = continuation_of(root, typed.g, over_kink=True)
    return found is not None and bool(found.continued.any(axis=0).all())


def has_envelopes(typed: Compiled) -> bool:
    """Whether every kink has an envelope. A choice between branches needs none, if it is large."""
    if typed.conditions.integers.size or typed.conditions.conflict or typed.graph.opaque:
        return False
    typed = substituted(typed)
    graph, rows = typed.graph, typed.conditions
    smoothed, subtracted = np.zeros(graph.size, dtype=bool), held_up(typed.derived(CountedProgram))
    needed = graph.needed_by(np.append(rows.g.matrix.indices, np.flatnonzero(typed.g)))
    for batch in graph.batches:
        operation, kinked = batch.operation, envelope_of(batch, typed.g) is not None
        if operation.steep and not is_root(operation) and not needed[batch.span].all():
            return False  # A parameter's weight of zero would let a step make that term infinite.
        if subtracted[batch.span].any() and (
            isinstance(operation, LargestEigenvalues)
            or (operation.polyhedral and not _has_dear_steps(typed))
        ):
            return False
        over_kink = smoothed[batch.input.matrix.indices].any()
        # An envelope lies a little below its kink, and a root is infinitely steep just there.
        if not (kinked or has_gradient(operation) or isinstance(operation, MatrixFraction)) or (
            over_kink and is_root(operation) and not _is_continued(batch, typed)
        ):
            return False
        smoothed[batch.span] = kinked or over_kink
    return True
