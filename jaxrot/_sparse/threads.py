"""One BLAS thread while the host solves.

OpenBLAS's threads spin as they wait for each other. When another process takes a core, each of a
solve's thousands of small products waits for the scheduler. On idle cores the threads gain little.
"""

import contextlib
import threading
from collections.abc import Iterator
from functools import cache
from typing import Any

_lock = threading.Lock()
_limits: list[Any] = []
"""One for each block that is running, in any thread. The first knows the user's own setting."""


@cache
def _libraries() -> Any:
    """NumPy's and SciPy's, which are both loaded by now. Without threadpoolctl, none."""
    try:
        from threadpoolctl import ThreadpoolController
    except ImportError:
        return None
    return ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """The setting is the whole process's, so the last block to end puts it back."""
    with _lock:
        _limits.append(None if _limits or not _libraries() else _libraries().limit(limits=1))
    try:
        yield
    finally:
        with _lock:
            if (limit := _limits.pop()) is not None:
                limit.restore_original_limits()
