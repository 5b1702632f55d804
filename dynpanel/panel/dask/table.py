"""Run a function on every piece of a Dask DataFrame, under whatever scheduler the user has set.

A *job* is a pickled function with its arguments. In it each `Remote` is written as the call that
makes it, so opening the job on a piece computes that piece's own values, each once.
"""

import copy
import io
import math
import pickle
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, TypeVar

import cloudpickle
import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd

from dynpanel import findings
from dynpanel.exceptions import DynpanelError, PanelDataError
from dynpanel.findings import Finding, collecting
from dynpanel.panel.dask.pieces import Piece, Reading, joined, lay_out
from dynpanel.panel.dask.remote import NestedCodes, Remote, RemoteGrid, RemotePartitions
from dynpanel.panel.dask.rows import (
    Fingerprint,
    Scheduler,
    as_one_task,
    fingerprint_of,
    joint,
    scan_rows,
    with_columns,
)
from dynpanel.panel.dask.rowwise import evenly_spaced
from dynpanel.panel.panel import Size
from dynpanel.panel.partitions import add_terms
from dynpanel.runtime.progress import SearchProgress, search_progress

N_EXAMPLES = 200  # the entities, spread over the pieces, that the client gets to begin with
# Without a cluster, a table of more values is read again in every pass, and so is never held whole.
MOST_VALUES_HELD = 2_000_000
MANY_CLUSTERS = 20_000  # of more, the sums are not sent: each cluster is brought into one piece
_FAN_IN = 8  # the terms that one task adds up
# Sums such as counts are asked for many times. One is remembered if it and its job are this small.
_SMALL_SUM_BYTES = 2000
_SMALL_JOB_BYTES = 100_000
_current_piece: ContextVar[Piece] = ContextVar("current_piece")
T = TypeVar("T")


@dataclass(frozen=True)
class _Receipt:
    """What came of reading a piece's rows."""

    n_entities: int
    empty: Size  # of what has no data
    error: DynpanelError | None
    findings: list[Finding]
    fingerprint: Fingerprint


@dataclass(frozen=True)
class _Loaded:
    """A piece, unless its rows have no data or an error."""

    piece: Piece | None
    report: _Receipt

    def __sizeof__(self) -> int:
        """Tell Dask the size, or it would copy pieces between workers as if that were free."""
        return 0 if self.piece is None else self.piece.nbytes


@dataclass(frozen=True)
class _Outcome:
    """A result, or else the error of the first piece that has one."""

    value: Any = None
    error: Exception | None = None
    has_others: bool = False  # later pieces have errors in other words


class DaskTable:
    """The `Pieces` of a Dask DataFrame. ``root`` is the `Remote` of each `Piece` itself."""

    def __init__(self, data: Any, reading: Reading) -> None:
        self._data = data
        self._scheduler = Scheduler()
        self._fingerprint: Fingerprint = {}  # of the first reading of each column
        self._progress: SearchProgress | None = None
        self._n_passes = 0
        self.n_entities = 0
        self._small_sums: dict[bytes, Any] = {}
        self.root = Remote(self, _this_piece)
        self._load(reading)
        self.examples = joined(self.each(_spread_over, self.root, self.examples_per_piece))

    def _load(self, reading: Reading) -> None:
        scheduler = self._scheduler
        with self._pass():
            parts, settled, n_rows, fingerprint = scan_rows(self._data, reading, scheduler)
            if any(fingerprint[name] != first for name, first in self._fingerprint.items()):
                raise _changed()
            shared = as_one_task(settled)
            loaded = [dask.delayed(_load)(part, shared) for part in parts]
            client = scheduler.client
            if client is not None or n_rows * len(reading.columns) <= MOST_VALUES_HELD:
                loaded = list(scheduler.persist(*loaded))
            self._next_pass()
            reports = scheduler.compute(*(piece.report for piece in loaded))
        _value_or_raise(_sum(*(_Outcome(error=report.error) for report in reports)))
        if joint(report.fingerprint for report in reports) != fingerprint:
            raise _changed()
        is_first_reading = not self.n_entities
        if is_first_reading:
            findings.report(dict.fromkeys(found for report in reports for found in report.findings))
        n_entities = sum(report.n_entities for report in reports)
        if reading.nested is not None and n_entities != self.n_entities:
            raise PanelDataError(
                f"The cluster {reading.nested!r} changes within an entity, or is missing in some "
                "of its rows. With so many clusters in a Dask DataFrame, every row of an entity "
                "must have the same one: use, say, its first."
            )
        self.reading = settled
        self.empty = Size(*np.sum([report.empty for report in reports], axis=0).tolist())
        self.n_entities = n_entities
        self._client = client
        self._fingerprint = fingerprint
        self._held = [
            (piece, as_one_task(report.fingerprint))
            for piece, report in zip(loaded, reports, strict=True)
            if report.n_entities
        ]

    @property
    def _loaded(self) -> list[tuple[Any, Any]]:
        """The delayed pieces with their fingerprints. They are read again if the cluster is new."""
        scheduler = self._scheduler
        if self._client is not scheduler.client or scheduler.has_dropped(self._held):
            self._load(self.reading)
        return self._held

    @property
    def examples_per_piece(self) -> int:
        """Each piece's share of the examples."""
        return math.ceil(N_EXAMPLES / len(self._loaded))

    def add_clusters(self, name: str) -> None:
        """Read the table again with one more column. No sum depends on how it is then split."""
        reading = self.reading
        if name in (*reading.groupings, reading.nested):
            return
        if reading.nested is None and self._count_roughly(name) > MANY_CLUSTERS:
            self._load(replace(reading, nested=name))
        else:
            self._load(replace(reading, groupings=(*reading.groupings, name)))
        self.examples = joined(self.each(_labelled, self.root, self.examples.index.entities))

    def _count_roughly(self, name: str) -> float:
        return self._compute([with_columns(self._data, [name])[name].nunique_approx()])[0]

    def total(self, function: Callable[..., T], *args: Any) -> T:
        """Return the sum over the pieces. Its order is fixed, so it is the same in every run."""
        job = _job(function, args)
        if job in self._small_sums:
            return copy.deepcopy(self._small_sums[job])
        terms = self._tasks(job)
        while len(terms) > 1:
            starts = range(0, len(terms), _FAN_IN)
            terms = [dask.delayed(_sum)(*terms[start : start + _FAN_IN]) for start in starts]
        (outcome,) = self._compute(terms)
        value = _value_or_raise(_sum(outcome))  # which makes an array of a lone piece's Scattered
        if len(job) < _SMALL_JOB_BYTES and len(cloudpickle.dumps(value)) < _SMALL_SUM_BYTES:
            self._small_sums[job] = copy.deepcopy(value)
        return value

    def each(self, function: Callable[..., T | None], *args: Any) -> list[T]:
        """Return the small results of the pieces, other than None."""
        outcomes = self._compute(self._tasks(_job(function, args)))
        _value_or_raise(_sum(*(replace(outcome, value=None) for outcome in outcomes)))
        return [outcome.value for outcome in outcomes if outcome.value is not None]

    def read(self, function: Callable[..., Any]) -> Any:
        """Return the grid that a function takes from each `Piece`."""
        return self.grid(function, self.root)

    def remote(self, function: Callable[..., Any], *args: Any) -> Any:
        return Remote(self, function, *args)

    def grid(self, function: Callable[..., Any], *args: Any) -> Any:
        return RemoteGrid(self, function, *args)

    def nested_codes(self, function: Callable[..., Any], *args: Any) -> Any:
        return NestedCodes(self, function, *args)

    def partitions(self, function: Callable[..., Any], *args: Any) -> Any:
        return RemotePartitions(self, function, *args)

    def on_examples(self, function: Callable[..., T], *args: Any) -> T:
        """Return the result for the few entities that the client has."""
        return _on_piece(self.examples, _job(function, args))

    def frame(self, function: Callable[..., pd.DataFrame | None], *args: Any) -> Any:
        """Return the Dask DataFrame of the pieces' DataFrames. Nothing is computed."""
        example = self.on_examples(function, *args)
        assert example is not None  # the examples are chosen from the sample
        meta = example.iloc[:0]
        empty = as_one_task(meta)
        job = dask.delayed(_job(function, args), traverse=False)
        frames = [dask.delayed(_frame)(*loaded, job, empty) for loaded in self._loaded]
        return dd.from_delayed(frames, meta=meta, verify_meta=False)

    @contextmanager
    def progress(self) -> Iterator[None]:
        """Show how far the passes inside have come, once they take long."""
        if self._progress is not None:
            yield
            return
        self._n_passes = 0
        with search_progress("Dask DataFrame", wanted=True) as self._progress:
            try:
                yield
            finally:
                self._progress = None

    def _next_pass(self) -> None:
        assert self._progress is not None
        self._n_passes += 1
        self._progress.place = f"pass {self._n_passes} over the partitions"

    def _tasks(self, job: bytes) -> list[Any]:
        shared = dask.delayed(job, traverse=False)
        return [dask.delayed(_run)(*loaded, shared) for loaded in self._loaded]

    def _compute(self, tasks: Sequence[Any]) -> Sequence[Any]:
        with self._pass():
            return self._scheduler.compute(*tasks)

    @contextmanager
    def _pass(self) -> Iterator[None]:
        """Count a pass, and explain the failure of a table that could be read at first."""
        with self.progress():
            self._next_pass()
            try:
                yield
            except Exception as error:
                if isinstance(error, DynpanelError | MemoryError) or not self.n_entities:
                    raise
                raise DynpanelError(
                    f"Dask could not compute the data again ({type(error).__name__}: {error}). The "
                    "files and the cluster must last as long as the model is used. Results that "
                    "have been saved need neither."
                ) from error


def _changed() -> PanelDataError:
    return PanelDataError(
        "The data have changed since they were first read, and results must not mix two readings. "
        "Make the model again. If the table is drawn at random, use data.persist()."
    )


class _JobPickler(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, Remote):
            return _call, (value.function, *value.args)
        return super().reducer_override(value)


def _job(function: Callable[..., Any], args: Sequence[Any]) -> bytes:
    written = io.BytesIO()
    _JobPickler(written).dump((function, args))
    return written.getvalue()


def _call(function: Callable[..., T], *args: Any) -> T:
    return function(*args)


def _this_piece() -> Piece:
    return _current_piece.get()


def _on_piece(piece: Piece, job: bytes) -> Any:
    """Run a job. What a piece would warn of by itself, the scan has said of the whole panel."""
    token = _current_piece.set(piece)
    try:
        with collecting(pass_on=False):
            function, args = pickle.loads(job)
            return function(*args)
    finally:
        _current_piece.reset(token)


def _load(frame: pd.DataFrame, reading: Reading) -> _Loaded:
    with collecting(pass_on=False) as found:
        try:
            piece, empty = lay_out(frame, reading)
        except DynpanelError as error:
            return _Loaded(None, _Receipt(0, Size(0, 0), error, found, {}))
    n_entities = 0 if piece is None else piece.index.shape[1]
    return _Loaded(piece, _Receipt(n_entities, empty, None, found, fingerprint_of(frame, reading)))


def _piece_of(loaded: _Loaded, fingerprint: Fingerprint) -> Piece:
    """Dask may have read the piece again, if it was not held or its worker died."""
    if loaded.piece is None or loaded.report.fingerprint != fingerprint:
        raise _changed()
    return loaded.piece


def _run(loaded: _Loaded, fingerprint: Fingerprint, job: bytes) -> _Outcome:
    try:
        return _Outcome(_on_piece(_piece_of(loaded, fingerprint), job))
    except Exception as error:  # so that only Dask's own failures come out of compute
        return _Outcome(None, error)


def _frame(loaded: _Loaded, fingerprint: Fingerprint, job: bytes, empty: pd.DataFrame) -> Any:
    frame = _on_piece(_piece_of(loaded, fingerprint), job)
    return empty if frame is None else frame


def _added(so_far: _Outcome, term: _Outcome) -> _Outcome:
    if so_far.error and term.error:
        differs = str(so_far.error) != str(term.error)
        return _Outcome(None, so_far.error, so_far.has_others or term.has_others or differs)
    if so_far.error or term.error:
        return so_far if so_far.error else term
    return _Outcome(add_terms(so_far.value, term.value))


def _sum(*terms: _Outcome) -> _Outcome:
    return reduce(_added, terms, _Outcome())


def _value_or_raise(outcome: _Outcome) -> Any:
    if outcome.error is None:
        return outcome.value
    if outcome.has_others and isinstance(outcome.error, DynpanelError):
        message = f"{outcome.error} (That is of one partition. Others have errors too.)"
        raise type(outcome.error)(message)
    raise outcome.error


def _spread_over(piece: Piece, number: int) -> Piece:
    return piece.take(evenly_spaced(np.ones(piece.index.shape[1], bool), number))


def _labelled(piece: Piece, labels: pd.Index) -> Piece | None:
    places = np.flatnonzero(piece.index.entities.isin(labels))
    return piece.take(places) if len(places) else None
