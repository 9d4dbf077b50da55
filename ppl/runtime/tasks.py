"""Work on a `concurrent.futures` executor that may lose its workers."""

import pickle
import warnings
from collections.abc import Callable, Hashable
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, CancelledError, Future, wait
from typing import Any

from ppl.runtime.pickling import dumps

_POLL = 0.1


class ExecutorLostError(Exception):
    """The executor takes no more work, as a process pool does once one of its workers is killed."""

    def warn(self) -> None:
        warnings.warn(
            f"The executor stopped working ({self.__cause__!r}), so the rest is sampled in this process. "
            "The draws are the same.",
            RuntimeWarning,
            stacklevel=4,
        )


def _perform(work: bytes) -> bytes:
    function, arguments = pickle.loads(work)
    return dumps(function(*arguments), "the result")


class Tasks:
    """Calls and results travel as bytes, so the executor's own way of pickling does not matter."""

    def __init__(self, executor: Any) -> None:
        # A dask client's own futures are of another kind.
        self._executor = executor.get_executor() if hasattr(executor, "get_executor") else executor
        self._pending: dict[Future[bytes], Any] = {}

    def __len__(self) -> int:
        return len(self._pending)

    def submit(self, key: Hashable, function: Callable[..., Any], *arguments: Any) -> None:
        work = dumps((function, arguments), "the model")
        try:
            self._pending[self._executor.submit(_perform, work)] = key
        except Exception as error:
            raise ExecutorLostError from error

    def finished(self) -> list[tuple[Any, Future[bytes]]]:
        """The tasks that have ended, after a short wait for one."""
        done = wait(self._pending, _POLL, FIRST_COMPLETED).done
        return [(self._pending.pop(future), future) for future in done]

    def cancel(self) -> None:
        for future in self._pending:
            future.cancel()


def result_of(future: Future[bytes]) -> Any:
    try:
        return pickle.loads(future.result())
    except (BrokenExecutor, CancelledError) as error:
        raise ExecutorLostError from error
