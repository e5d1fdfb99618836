"""A progress bar for a long search, shown only where a person is watching."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tqdm import tqdm

from dcmodel.records import Run

DELAY = 2.0  # seconds before the bar appears


@contextmanager
def progress_bar(budget: int | None, wanted: bool | None) -> Iterator[Callable[[Run], None]]:
    """A function to call with each finished run."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not (watched if wanted is None else wanted):
        yield lambda run: None
        return
    with tqdm(total=budget, unit=" descents", delay=0 if wanted else DELAY, leave=False) as bar:

        def advance(run: Run) -> None:
            bar.set_postfix_str(f"best {run.best:.8g}", refresh=False)
            bar.update()

        yield advance
