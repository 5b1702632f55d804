"""Find the formula's names that are not columns in the caller's scope."""

import difflib
import re
from collections.abc import Iterable, Mapping
from typing import Any

from dynpanel._options import listing
from dynpanel.formula.parser import Parsed
from dynpanel.formula.patsy_bridge import is_provided
from dynpanel.formula.portable import Scope
from dynpanel.formula.tokens import pointing


def look_up(parsed: Parsed, scope: Mapping[str, Any], columns: Iterable[Any]) -> dict[str, Any]:
    """Return the objects of the scope that the formula uses, and refuse unknown names."""
    found = Scope()
    bare = {str(term.variable) for term in (*parsed.responses, *parsed.varying, *parsed.invariant)}
    for name, token, called in parsed.free:
        if (called or name not in bare) and token.kind == "name":
            if name in scope and (callable(scope[name]) or not called):
                found[name] = scope[name]
                continue
            if is_provided(name):
                continue
        if re.fullmatch("L|F|D|lag|diff|[lfd][0-9]*", name) and (
            called or parsed.formula.startswith(".", token.stop)
        ):
            message = "Lags, leads and differences are written L.x, L2.x, L(1/2).x, F.x and D.x."
        elif called:
            message = f"There is no function {name}. Import it where the model is made."
        else:
            message = no_column(name, columns)
        raise pointing(parsed.formula, token.start, token.stop, message)
    return found


def no_column(name: Any, columns: Iterable[Any]) -> str:
    """Say that the data have no such column, and suggest the one that was meant."""
    columns = [str(column) for column in columns]
    plain = {column.strip().strip("\ufeff").casefold(): column for column in columns}
    message = f"The data have no column {name!r}."
    if len(columns) == 1 and re.search("[;,\t|]", columns[0]):
        return f"{message} The only one is {columns[0]!r}: read the file with the right sep=."
    for column in columns:
        if re.fullmatch(rf"([LFD]\d*)+\.{re.escape(str(name))}", column):
            return f"{message} To use the column {column!r}, write it Q({column!r})."
    for match in difflib.get_close_matches(str(name).strip().casefold(), plain, n=1):
        meant, advice = plain[match], ""
        if meant.casefold() != match:
            advice = " Its name has stray characters: rename it."
        elif not meant.isidentifier():
            advice = f" In a formula, write it Q({meant!r})."
        return f"{message} Did you mean {meant!r}?{advice}"
    if any(column.startswith("Unnamed: ") for column in columns[1:]) or len(columns) == 1:
        return (
            f"{message} They are {listing(map(repr, columns))}. If the file has a title above "
            "its header, read it with skiprows=; check sep= and encoding= too."
        )
    return f"{message} They are {listing(map(repr, columns), most=15)}."
