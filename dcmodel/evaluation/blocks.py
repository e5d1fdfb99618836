"""How z changes along some directions, as one dense or sparse block for x and for each batch."""

from bisect import bisect
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import scipy.sparse as sp

from dcmodel.expressions.constants import dense
from dcmodel.sparse import csr


class Blocks:
    """A block is made only when it is read.

    Args:
        basis: The directions of x, as its columns.
    """

    def __init__(self, basis: Any) -> None:
        self.starts, self.blocks = [0], [lambda: basis]

    def add(self, start: int, make: Callable[[], Any]) -> None:
        """The rows of z from `start` on."""
        self.starts.append(start)
        self.blocks.append(cache(make))

    def at(self, start: int) -> Any:
        return self.blocks[bisect(self.starts, start) - 1]()

    def of(self, matrix: sp.csr_array) -> Any:
        """The change of matrix @ z. It is sparse if all the blocks that it reads are."""
        columns = matrix.indices
        last = columns.max(initial=0)
        start = self.starts[bisect(self.starts, last) - 1]
        if columns.min(initial=last) >= start:
            read, columns = self.at(start), columns - start
        else:
            marks = np.zeros(last + 1, dtype=bool)
            marks[columns] = True
            wanted = map(np.flatnonzero, np.split(marks, self.starts[1:]))
            parts = [block()[rows] for block, rows in zip(self.blocks, wanted) if rows.size]
            if all(map(sp.issparse, parts)):
                read = sp.vstack(parts, format="csr")
            else:
                read = np.vstack([dense(part) for part in parts])
            columns = marks.cumsum()[columns] - 1
        return csr(matrix.data, columns, matrix.indptr, (matrix.shape[0], read.shape[0])) @ read
