"""A bounded cache that threads can share."""

import threading
from collections.abc import Callable, Hashable
from operator import attrgetter
from typing import Any, NamedTuple, TypeVar

from cachetools import LRUCache

Value = TypeVar("Value")


class _Entry(NamedTuple):
    value: Any
    weight: int


class Cache:
    """Drops what was used longest ago once the weights pass `capacity`. It pickles empty."""

    def __init__(self, capacity: int) -> None:
        self._capacity = max(capacity, 1)
        self._entries: LRUCache[Hashable, _Entry] = LRUCache(self._capacity, getsizeof=attrgetter("weight"))
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return Cache, (self._capacity,)

    def __contains__(self, key: Hashable) -> bool:
        with self._lock:
            return key in self._entries

    def get(
        self, key: Hashable, make: Callable[[], Value], weigh: Callable[[Value], int] = lambda _: 1
    ) -> Value:
        with self._lock:
            entry = self._entries.get(key)
        if entry is None:
            # Made outside the lock: two threads may then do the same work, but neither waits on the other.
            value = make()
            # LRUCache would refuse what is heavier than all that it holds, and that would be made each time.
            entry = _Entry(value, min(weigh(value), self._capacity))
            with self._lock:
                self._entries[key] = entry
        return entry.value
