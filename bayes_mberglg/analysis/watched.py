"""Work on threads that shows its progress if it lasts."""

import threading
from collections.abc import Callable, Sequence
from itertools import count
from typing import TypeVar

from .._util.progress import progress
from ..likelihood.jit.threads import map_threads

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


def map_watched(
    label: str,
    function: Callable[[_Item], _Result],
    items: Sequence[_Item],
    shown: bool,
    *,
    threaded: bool = True,
) -> list[_Result]:
    """As `map_threads`, for items that take about equally long."""
    done, lock = count(1), threading.Lock()
    with progress(label, len(items), shown) as report:

        def counted(item: _Item) -> _Result:
            result = function(item)
            with lock:
                report(next(done))
            return result

        return map_threads(counted, items) if threaded else list(map(counted, items))
