"""Which entries of z a model gains from lowering, and which from raising."""

from dcmodel.compiled.model import Compiled
from dcmodel.compiled.vanishing import smoothed_moduli, squared_hinges
from dcmodel.evaluation.graph import Rows
from dcmodel.records import Array
from dcmodel.sparse import row_lengths


def polarity(
    compiled: Compiled, *sums: tuple[Rows, Array], signed: bool = False
) -> tuple[Array, Array]:
    """`Graph.polarity` for the objective and these rows, each with a mask of its equalities.

    Args:
        signed: Use the signs that the bounds give to factors.
    """
    rising, falling = compiled.g > 0, compiled.g < 0
    for (matrix, _), equality in sums:
        both = equality.repeat(row_lengths(matrix.indptr))
        rising[matrix.indices[both | (matrix.data > 0)]] = True
        falling[matrix.indices[both | (matrix.data < 0)]] = True
    return compiled.graph.polarity(rising, falling, compiled.trends if signed else None)


def added(compiled: Compiled) -> tuple[Array, Array]:
    """Marks the entries of z that the objective or a row rises with, and those it falls with.

    A kink that a factor smooths has neither mark, so this is only for choosing among solvers.
    """
    return compiled.structural(_added)


def _added(compiled: Compiled) -> tuple[Array, Array]:
    rows = compiled.conditions
    sums = (rows.convex_constraints, rows.equality), (rows.difference, rows.dc_equality)
    rising, falling = polarity(compiled, *sums, signed=True)
    kinked = ~(smoothed_moduli(compiled) | squared_hinges(compiled))
    return rising & kinked, falling & kinked
