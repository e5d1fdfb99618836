"""A cache that outlives a change of parameters, for as long as the change does not reach it."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from dataclasses import fields, is_dataclass
from operator import is_
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp

Made = TypeVar("Made")


class Cache:
    """Keeps one thing under each key, with the dependencies that it was made from.

    What it returns is what `make` would, so no result depends on what was asked for earlier.

    Args:
        capacity: How many keys to keep. The least recently used goes first.
    """

    def __init__(self, capacity: float = np.inf) -> None:
        self.capacity = capacity
        self.entries: OrderedDict[Hashable, tuple[tuple, Any]] = OrderedDict()
        self.lock = threading.RLock()

    def get(self, key: Hashable, make: Callable[[], Made], *dependencies: Any) -> Made:
        """`make()`, which must depend on nothing but the key and the dependencies."""
        with self.lock:
            entry = self.entries.pop(key, None)
            if entry is not None and same(dependencies, entry[0]):
                made = entry[1]
            else:
                del entry  # so that the old and the new are not in memory together
                if len(self.entries) >= self.capacity:
                    self.entries.popitem(last=False)
                made = make()
            self.entries[key] = dependencies, made  # The newest compare fastest, by identity.
            return made

    def part(self, key: Hashable, capacity: float = np.inf) -> "Cache":
        """A cache within this one."""
        return self.get(key, lambda: Cache(capacity), capacity)


def same(new: Any, old: Any) -> bool:
    """Equality of nested tuples, dataclasses and arrays. Other objects use their own."""
    if new is old:
        return True
    if type(new) is not type(old):
        return False
    if isinstance(new, (tuple, list)):
        return len(new) == len(old) and (all(map(is_, new, old)) or all(map(same, new, old)))
    if isinstance(new, np.ndarray):
        return new.shape == old.shape and not np.count_nonzero(new != old)
    if sp.issparse(new):
        return same(*((m.shape, m.indptr, m.indices, m.data) for m in (new, old)))
    if is_dataclass(new):
        names = [field.name for field in fields(new) if field.compare]
        return all(same(getattr(new, name), getattr(old, name)) for name in names)
    return bool(new == old)
