"""What a run takes from the machine: memory, cores and the threads of BLAS."""

import contextlib
import math
import os
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_BLAS_LOCK = threading.Lock()
_BLAS_LIMITS: list[Any] = []


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def total_memory() -> float:
    """In bytes; infinite where the system does not say."""
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for file in _CONTAINER_LIMITS:
        with contextlib.suppress(ValueError, OSError):
            limits.append(int(Path(file).read_text()))
    return min(limit for limit in limits if limit > 0)


@contextlib.contextmanager
def one_blas_thread(wanted: bool) -> Iterator[None]:
    """The limit holds for the whole process, so it is lifted when the last run that wants it ends."""
    if not wanted:
        yield
        return
    from threadpoolctl import threadpool_limits

    with _BLAS_LOCK:
        _BLAS_LIMITS.append(threadpool_limits(1, user_api="blas"))
    try:
        yield
    finally:
        with _BLAS_LOCK:
            _BLAS_LIMITS.pop().restore_original_limits()
