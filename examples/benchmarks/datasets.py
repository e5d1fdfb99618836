"""Readers for the public formats that the benchmarks use. The docs say where the files are."""

import csv
import json
from pathlib import Path

import numpy as np

_FIELDS = {"name", "sense", "best", "objective", "variables", "constraints"}


def _text(path: Path) -> str:
    if not path.is_file():
        raise SystemExit(f"{path} is missing. docs/performance.md says where to get the data.")
    raw = path.read_bytes()
    wide = raw[:2] in (b"\xff\xfe", b"\xfe\xff")
    # Only a comment can hold other bytes: a spoilt number or file name fails later.
    return raw.decode("utf-16" if wide else "utf-8-sig", errors="replace")


def _numbers(words: list[str], path: Path) -> np.ndarray:
    try:
        return np.asarray_chkfinite(words, dtype=float)
    except ValueError as error:
        raise SystemExit(f"{path} holds something that is not a finite number: {error}") from None


def read_points(path: Path) -> np.ndarray:
    """The coordinates of a TSPLIB file, one point to a row."""
    header, found, body = _text(path).partition("NODE_COORD_SECTION")
    fields = dict(
        line.replace(" ", "").split(":", 1) for line in header.splitlines() if ":" in line
    )
    numbers = _numbers(body.partition("EOF")[0].split(), path)
    if not found or fields.get("DIMENSION", "").strip() != f"{numbers.size / 3:g}":
        raise SystemExit(f"{path} needs a NODE_COORD_SECTION with DIMENSION lines of 'index x y'.")
    return numbers.reshape(-1, 3)[:, 1:]


def read_box_qp(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """Q and c of: maximise x'Qx/2 + c'x over 0 <= x <= 1. The file holds n, then c, then Q."""
    numbers = _numbers(_text(path).split(), path)
    n = int(numbers[0]) if numbers.size else 0
    if n < 1 or numbers.size != 1 + n + n * n:
        raise SystemExit(f"{path} must hold n, then n numbers for c, then n * n for Q.")
    return numbers[1 + n :].reshape(n, n), numbers[1 : 1 + n]


def read_optima(path: Path) -> dict[str, float]:
    """The published maxima, from a CSV file with the columns instance and maximum."""
    rows = [[cell.strip() for cell in row] for row in csv.reader(_text(path).splitlines())]
    header, *rows = [row for row in rows if any(row)] or [[]]
    columns = {name.lower(): column for name, *column in zip(header, *rows)}
    if not {"instance", "maximum"} <= set(columns):
        raise SystemExit(f"{path} must have the comma-separated columns instance and maximum.")
    return dict(zip(columns["instance"], _numbers(columns["maximum"], path)))


def read_instances(path: Path) -> list[dict]:
    """MINLPLib instances, as one JSON object a line with formulas for the functions."""
    instances = []
    for number, line in enumerate(_text(path).splitlines(), 1):
        if not line.strip():
            continue
        try:
            instances.append(json.loads(line))
        except ValueError as error:
            raise SystemExit(f"Line {number} of {path} is not JSON: {error}") from None
        missing = _FIELDS - set(instances[-1]) if isinstance(instances[-1], dict) else _FIELDS
        if missing:
            raise SystemExit(f"Line {number} of {path} lacks {', '.join(sorted(missing))}.")
        best, sense = instances[-1]["best"], instances[-1]["sense"]
        if not (isinstance(best, int | float) and np.isfinite(best) and sense in ("min", "max")):
            raise SystemExit(f'Line {number} of {path} needs a finite best, and "min" or "max".')
    if not instances:
        raise SystemExit(f"{path} holds no instance.")
    return instances
