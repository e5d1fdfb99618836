"""Timing, memory, and the tables."""

import resource
import statistics
import sys
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import NamedTuple

import numpy as np

EXTRA = 'the extra "benchmarks"'


class Timed(NamedTuple):
    seconds: float  # the median over the runs
    objective: float  # the mean


def timed(prepare: Callable[..., Callable[[], float]], starts: Iterable) -> Timed:
    """Time the function that `prepare` returns for each start. Typing the model is not timed."""
    seconds, values = [], []
    for start in starts:
        run = prepare(start)
        began = time.perf_counter()
        values.append(float(run()))
        seconds.append(time.perf_counter() - began)
    return Timed(statistics.median(seconds), statistics.mean(values))


def _with_peak(function: Callable, arguments: tuple) -> tuple:
    outcome = function(*arguments)
    if sys.platform == "linux":  # There, getrusage would count the parent's peak too.
        with open("/proc/self/status") as status:
            peak = next(int(line.split()[1]) for line in status if line.startswith("VmHWM"))
        return outcome, peak / 2**20
    return outcome, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**30


def in_new_process(function: Callable, *arguments) -> tuple:
    """The function's outcome, and the peak memory in GiB of a process that does nothing else."""
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as pool:
        return pool.submit(_with_peak, function, arguments).result()


def seconds(value: float) -> str:
    value = float(f"{value:.3g}")  # so that 0.9999 s is not shown as 1e+03 ms
    unit, factor = ("s", 1) if value >= 1 else ("ms", 1e3) if value >= 1e-3 else ("µs", 1e6)
    return f"{value * factor:.3g} {unit}"


def heading(title: str, *columns: str) -> None:
    print(f"\n### {title}\n\n| {' | '.join(columns)} |\n|{'---|' * len(columns)}", flush=True)


def row(*cells: object) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def versus_heading(title: str, peer: str) -> None:
    heading(title, "Model", "dcmodel", "Objective", peer, "Objective", "Speed-up")


def versus(name: str, ours: Timed, theirs: Timed) -> float:
    ratio = theirs.seconds / ours.seconds
    cells = (f"{seconds(one.seconds)} | {one.objective:.7g}" for one in (ours, theirs))
    row(name, *cells, f"{ratio:,.0f}×" if ratio >= 100 else f"{ratio:.3g}×")
    return ratio


def geometric_mean(ratios: list[float]) -> None:
    row("geometric mean", "", "", "", "", f"{np.exp(np.mean(np.log(ratios))):.3g}×")
