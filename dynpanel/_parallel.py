"""Run numbered replications, serially or on joblib, and record what goes wrong in each."""

from __future__ import annotations

import sys
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from numbers import Integral
from typing import Any, TypeVar

import numpy as np

from dynpanel._options import count, flag
from dynpanel.exceptions import DynpanelError

T = TypeVar("T")
MAX_BATCH = 50  # replications in one task: enough to outweigh the cost of sending it
NOT_CONVERGED = "The fit did not converge."


def read_seed(seed: Any) -> int:
    """Return the whole number from which every replication's stream follows."""
    if seed is None or isinstance(seed, np.random.Generator):
        return int(np.random.default_rng(seed).integers(2**63))
    return count("seed", seed, 0)


def run(task: Callable[[int], T], replications: int, n_jobs: int | None, progress: bool) -> list[T]:
    """Return ``task(0)``, ``task(1)`` and so on, in that order whatever the number of workers."""
    size = min(max(replications // 40, 1), MAX_BATCH)
    batches = [range(a, min(a + size, replications)) for a in range(0, replications, size)]
    found: list[T] = []
    with _progress_bar(replications, flag("progress", progress)) as advance:
        for batch in _map(task, batches, n_jobs):
            found += batch
            advance(len(batch))
    return found


def _batch(task: Callable[[int], T], numbers: range) -> list[T]:
    return [task(number) for number in numbers]


def _map(task: Callable[[int], T], batches: list[range], n_jobs: int | None) -> Iterable[list[T]]:
    if n_jobs is not None and (
        isinstance(n_jobs, bool) or not isinstance(n_jobs, Integral) or n_jobs == 0
    ):
        raise DynpanelError(
            f"n_jobs must be a number of workers, or -1 for every core, not {n_jobs!r}."
        )
    # None leaves the choice to joblib.parallel_config, which cannot be in force without joblib.
    if n_jobs == 1 or (n_jobs is None and not sys.modules.get("joblib")):
        return (_batch(task, numbers) for numbers in batches)
    try:
        import joblib
    except ImportError:
        raise ImportError(
            f"n_jobs={n_jobs} needs joblib. Run pip install joblib, or use n_jobs=1."
        ) from None
    try:
        parallel = joblib.Parallel(n_jobs, batch_size=1, return_as="generator")
    except ValueError:  # this backend hands over its results only at the end
        parallel = joblib.Parallel(n_jobs, batch_size=1)
    return parallel(joblib.delayed(_batch)(task, numbers) for numbers in batches)


@contextmanager
def _progress_bar(total: int, wanted: bool) -> Iterator[Callable[[int], Any]]:
    """Yield a function that advances the bar. Without tqdm it is a plain counter."""
    if not wanted:
        yield lambda _: None
        return
    try:
        from tqdm import tqdm
    except ImportError:
        tqdm = _Counter
    bar = tqdm(total=total, leave=False)
    try:
        yield bar.update
    finally:
        bar.close()


class _Counter:
    """As much of tqdm as `_progress_bar` uses."""

    def __init__(self, total: int, **_: Any) -> None:
        self.total, self.done = total, 0

    def update(self, more: int) -> None:
        self.done += more
        print(f"\r{self.done}/{self.total}", end="", file=sys.stderr, flush=True)

    def close(self) -> None:
        print(file=sys.stderr)


class _WarningLog:
    """Record warnings by thread.

    ``warnings.catch_warnings`` swaps the state of the whole process, so threads that each enter it
    corrupt that state. Here the first thread in enters it, and the last one out leaves it.
    """

    def __init__(self) -> None:
        self._lock, self._stack = threading.Lock(), ExitStack()
        self._open: dict[int, list[list[str]]] = {}  # by thread, the innermost last

    def _start(self) -> None:
        self._stack.enter_context(warnings.catch_warnings())
        warnings.simplefilter("always")
        usual = warnings.showwarning

        def show(message: Any, *details: Any, **more: Any) -> None:
            if logs := self._open.get(threading.get_ident()):
                logs[-1].append(str(message))
            else:
                usual(message, *details, **more)

        warnings.showwarning = show

    @contextmanager
    def recording(self) -> Iterator[list[str]]:
        thread, messages = threading.get_ident(), list[str]()
        with self._lock:
            if not self._open:
                self._start()
            self._open.setdefault(thread, []).append(messages)
        try:
            yield messages
        finally:
            with self._lock:
                self._open[thread].pop()
                self._open = {key: logs for key, logs in self._open.items() if logs}
                if not self._open:
                    self._stack.close()


_LOG = _WarningLog()


def attempt(work: Callable[[], T]) -> tuple[T | None, str, str]:
    """Return what ``work`` returns, the error that it raises instead, and its first warning."""
    with _LOG.recording() as messages:
        try:
            value, failure = work(), ""
        except Exception as error:  # the caller counts and reports it
            value, failure = None, f"{type(error).__name__}: {error}"
    return value, failure, next(iter(messages), "")


def commonest(reasons: Mapping[str, int]) -> str:
    """Quote the most frequent of these reasons."""
    reason = max(reasons, key=reasons.__getitem__)
    return f"Most often ({reasons[reason]:,}): {reason}"
