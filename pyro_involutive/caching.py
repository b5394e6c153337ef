"""A least-recently-used cache whose entries can be listed, from the oldest to the newest."""

from collections import OrderedDict
from collections.abc import Callable
from typing import Any, TypeVar

Value = TypeVar("Value")


def cached(cache: OrderedDict[Any, Value], key: Any, make: Callable[[], Value], size: int) -> Value:
    if key not in cache:
        cache[key] = make()
        if len(cache) > size:
            cache.popitem(last=False)
    cache.move_to_end(key)
    return cache[key]
