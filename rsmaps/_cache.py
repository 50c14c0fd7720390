"""A bounded cache that threads can share."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

Value = TypeVar("Value")


class Cache:
    """Drops what was used longest ago once the weights pass `capacity`. It pickles empty."""

    def __init__(self, capacity: int) -> None:
        self._capacity, self._weight = capacity, 0
        self._items: OrderedDict[Hashable, tuple[Any, int]] = OrderedDict()
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return Cache, (self._capacity,)

    def get(
        self, key: Hashable, make: Callable[[], Value], weigh: Callable[[Value], int] = lambda _: 1
    ) -> Value:
        with self._lock:
            if key in self._items:
                self._items.move_to_end(key)
                return self._items[key][0]
        # Made outside the lock: two threads may then do the same work, but neither waits on the other.
        value = make()
        with self._lock:
            if key not in self._items:
                self._items[key] = value, weigh(value)
                self._weight += self._items[key][1]
            while self._weight > self._capacity and len(self._items) > 1:
                self._weight -= self._items.popitem(last=False)[1][1]
        return value
