"""Progress bars for a long solve, search or proof, shown only where a person is watching."""

import math
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import cache

from tqdm import tqdm

from dcmodel.algorithms.settings import Settings
from dcmodel.records import Iteration, Milestone, Run

DELAY = 2.0  # seconds before the bar appears


def _is_shown(wanted: bool | None) -> bool:
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return watched if wanted is None else wanted


@contextmanager
def descent_bar(settings: Settings, wanted: bool | None) -> Iterator[Settings]:
    """The settings, with a callback that also shows each iteration.

    The bar is made only once it is due, so that quick re-solves pay nothing for it.
    """
    if not _is_shown(wanted) or (wanted is None and settings.verbose):
        yield settings
        return
    began, delay = time.perf_counter(), 0 if wanted else DELAY
    with ExitStack() as stack:
        bar = cache(lambda: stack.enter_context(tqdm(bar_format="{desc}", leave=False)))

        def show(row: Iteration) -> object:
            if (elapsed := time.perf_counter() - began) >= delay:
                text = f"{elapsed:.1f} s, iteration {row.k}, value {row.dca_value:.8g}"
                bar().set_description_str(f"{text}, step {row.direction_norm:.1e}", not bar().n)
                bar().update()
            return settings.callback is not None and settings.callback(row)

        yield replace(settings, callback=show)


@contextmanager
def progress_bar(budget: int | None, wanted: bool | None) -> Iterator[Callable[[Run], None]]:
    """A function to call with each finished run."""
    if not _is_shown(wanted):
        yield lambda run: None
        return
    with tqdm(total=budget, unit=" descents", delay=0 if wanted else DELAY, leave=False) as bar:

        def advance(run: Run) -> None:
            bar.set_postfix_str(f"best {run.best:.8g}", refresh=False)
            bar.update()

        yield advance


@contextmanager
def gap_bar(seconds: float, wanted: bool | None) -> Iterator[Callable[[Milestone], None]]:
    """A function to call whenever the value or the bound improves."""
    if not _is_shown(wanted):
        yield lambda milestone: None
        return
    total, layout = None if seconds == math.inf else seconds, "{bar} {elapsed}{postfix}"
    with tqdm(
        total=total,
        bar_format=layout,
        delay=0 if wanted else DELAY,
        leave=False,
        mininterval=0,
        miniters=0,
    ) as bar:

        def show(milestone: Milestone) -> None:
            elapsed, value, bound = milestone
            bar.set_postfix_str(
                f"value {value:.8g}, bound {bound:.8g}, gap {milestone.gap:.2%}", refresh=False
            )
            bar.update(min(elapsed, seconds) - bar.n)

        yield show
