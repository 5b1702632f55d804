"""What a saved result holds, the steps from each earlier format, and its way to and from disk."""

import os
import pickle
import shutil
import uuid
from collections.abc import Callable
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import pandas as pd
from statsmodels.iolib.openfile import get_file_obj

from dynpanel._record import Record
from dynpanel._typing import Mask
from dynpanel._version import __version__
from dynpanel.core.fit import Fit
from dynpanel.exceptions import DynpanelError
from dynpanel.saving import format1, format2
from dynpanel.saving.plain import NotPlain, decode, encode, live_record

FORMAT_VERSION = 3
Plain = dict[str, Any]
# By the version that each one reads. Results that a result holds have a version of their own.
MIGRATIONS: dict[int, Callable[[Plain], Plain]] = {1: format1.migrate, 2: format2.migrate}


@dataclass(frozen=True)
class SavedData(Record):
    """The columns that the formula reads, from which the model can be made again."""

    frame: pd.DataFrame
    subset: Mask


@dataclass(eq=False, repr=False)
class Contents:
    """All that is saved of results."""

    results_class: str
    record: Fit
    details: Any  # the family's own record
    kept: dict[str, Any]  # what has been computed on demand
    data: SavedData | None  # from which reopened results make their model, once it is needed
    scope: dict[str, Any]  # the caller's objects that the formula uses


def write(contents: Contents) -> Plain:
    """Return results as plain data. The caller's functions and the like are left out."""
    parts = {field.name: getattr(contents, field.name) for field in fields(Contents)}
    parts["scope"] = {name: value for name, value in contents.scope.items() if is_plain(value)}
    return versions() | {name: encode(value) for name, value in parts.items()}


def versions() -> Plain:
    """Return the entries with which all that is saved begins."""
    return {"format_version": FORMAT_VERSION, "dynpanel_version": __version__}


def is_plain(value: Any) -> bool:
    """Say whether a value can be saved."""
    try:
        encode(value)
    except NotPlain:
        return False
    return True


def check_version(saved: Any) -> None:
    """Refuse what is not saved data, or is of a later format."""
    if not isinstance(saved, dict) or "format_version" not in saved:
        raise DynpanelError(
            "from_saved takes what to_saved() returned. To open a file, use load()."
        )
    if saved["format_version"] > FORMAT_VERSION:
        raise DynpanelError(
            f"These results were saved by dynpanel {saved['dynpanel_version']} in format "
            f"{saved['format_version']}, which version {__version__} cannot open. Upgrade dynpanel."
        )


def read(saved: Plain, open_results: Callable[[Plain], Any]) -> Contents:
    """Return the contents of any version. ``open_results`` opens the results that they hold."""
    for version in range(saved["format_version"], FORMAT_VERSION):
        saved = MIGRATIONS[version](saved)
    parts = [saved[field.name] for field in fields(Contents)]
    return Contents(*decode(parts, open_results, live_record))


# ----- The file on disk


def save(value: Any, target: Any) -> None:
    """Pickle a value to a path, an open file, or anything that has ``open``."""
    content = pickle.dumps(value, pickle.HIGHEST_PROTOCOL)
    is_local = isinstance(target, str) or type(target) is type(Path())
    if is_local and (os.path.isfile(target) or not os.path.exists(target)):  # not a device or pipe
        try:
            _replace(Path(target).resolve(), content)
        except OSError as error:
            raise OSError(error.errno, error.strerror, str(target)) from error
    else:
        with get_file_obj(target, "wb") as file:
            file.write(content)


def _replace(path: Path, content: bytes) -> None:
    """Write beside the path and then rename, so that it holds one whole file or the other."""
    beside = path.with_name(f".dynpanel-{uuid.uuid4().hex}.tmp")
    try:
        with beside.open("xb") as file:
            if path.exists():
                path.open("ab").close()  # a file that is protected from writing stays so
                shutil.copymode(path, beside)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        beside.replace(path)
    finally:
        beside.unlink(missing_ok=True)


class _Unpickler(pickle.Unpickler):
    names_dynpanel = False

    def find_class(self, module: str, name: str) -> Any:
        self.names_dynpanel |= module.partition(".")[0] == "dynpanel"
        return super().find_class(module, name)


def load(source: Any) -> Any:
    """Return what `save` wrote."""
    with get_file_obj(source, "rb") as file:
        name = getattr(file, "name", "The file")
        unpickler = _Unpickler(file)
        try:
            value = unpickler.load()
        except (DynpanelError, OSError):
            raise
        except Exception as error:  # bytes that are no pickle can raise almost anything
            raise DynpanelError(
                f"{name} cannot be opened: it is cut short, damaged, or not written by save() "
                f"({type(error).__name__}: {error}). Copy it again, or fit and save again."
            ) from error
    if not unpickler.names_dynpanel:
        raise DynpanelError(f"{name} holds a {type(value).__name__}, not results of dynpanel.")
    return value
