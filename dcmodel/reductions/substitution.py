"""The model as the augmented Lagrangian reads it: without its definitions, and then its levels."""

from dcmodel.compiled.model import Compiled
from dcmodel.reductions.definitions import Definitions, definitions_of
from dcmodel.reductions.epigraphs import Epigraphs, epigraphs_of


def substitutions(typed: Compiled) -> list[Definitions | Epigraphs]:
    """Each on the model that the one before it gives."""
    defined = typed.derived(definitions_of)
    levels = (defined.compiled if defined else typed).derived(epigraphs_of)
    return [one for one in (defined, levels) if one is not None]


def substituted(typed: Compiled) -> Compiled:
    return found[-1].compiled if (found := substitutions(typed)) else typed
