"""The two public functions."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import pandas as pd

from dynpanel._options import listing
from dynpanel.base.model import MODELS
from dynpanel.exceptions import DynpanelError, FormulaError, PanelDataError
from dynpanel.findings import by_seriousness, report
from dynpanel.formula.parser import parse
from dynpanel.gmm.estimate import GMMDetails
from dynpanel.panel.read import table as tables
from dynpanel.panel.read.other_libraries import LazyTable, is_dask
from dynpanel.postestimation.coefficients import state_of
from dynpanel.stata import others, xtabond2, xtdpd, xtdpdgmm
from dynpanel.stata.call import Call
from dynpanel.stata.caveats import BASE_LEVEL, OMITTED, PIVOTED
from dynpanel.stata.command import Command, read_command
from dynpanel.stata.options import unsupported

_TRANSLATORS: dict[str, Callable[[Command], Call]] = {
    "xtabond2": xtabond2.xtabond2,
    "xtabond": xtdpd.xtabond,
    "xtdpdsys": xtdpd.xtabond,
    "xtdpd": xtdpd.xtdpd,
    "xtdpdgmm": xtdpdgmm.xtdpdgmm,
    "xtseqreg": xtdpdgmm.xtseqreg,
    "xtdpdqml": others.xtdpdqml,
    "xtdpdbc": others.xtdpdbc,
    "xtdpdml": others.xtdpdml,
    "xthtaylor": others.xthtaylor,
    "xtreg": others.xtreg,
    "pvar": others.pvar,
}


def translate_stata(
    command: str, columns: Iterable[str], entity: Any = None, time: Any = None
) -> str:
    """Return the Python that fits a command of Stata's as Stata does.

    Parameters
    ----------
    command : str
        One xtabond2, xtabond, xtdpdsys, xtdpd, xtdpdgmm, xtseqreg, xtdpdqml, xtdpdbc, xtdpdml,
        xthtaylor, ``xtreg, fe`` or pvar. The text may have an ``xtset`` line, comments and ``///``.
        It is parsed, and none of it is run as Python.
    columns : iterable of str
        The names of the data's columns, in order, for wildcards and ranges.
    entity, time : str, optional
        The columns that identify a row, unless an ``xtset`` line or the data's index does.

    Returns
    -------
    str
        Source that sets ``res``, given ``dp`` and ``data``. Its comments say where the numbers may
        not be Stata's.

    Raises
    ------
    FormulaError
        At a macro, an unknown variable, or an option that we cannot match.

    Examples
    --------
    >>> import dynpanel as dp
    >>> print(dp.translate_stata("xtabond n w, nocons two vce(r)", ["n", "w"], "firm", "year"))
    res = dp.DifferenceGMM.from_formula(
        "n ~ L.n + w | gmm(n, lags=(2, None)) + iv(w)",
        data, entity="firm", time="year", auto_instruments=False, invariant="drop",
    ).fit(conventions="xtabond", singular="pivot")
    <BLANKLINE>
    """
    return _translate(command, columns, entity, time)[1].source()


def from_stata(command: str, data: Any, entity: Any = None, time: Any = None) -> Any:
    """Fit a command of Stata's as Stata does.

    It is the fit that `translate_stata` writes out. Its findings also say where these data make
    the numbers differ from Stata's, and whether we have compared the command with Stata's output.

    Parameters
    ----------
    command : str
    data : DataFrame
    entity, time : str, optional
        As in `translate_stata`.

    Returns
    -------
    PanelResults
        Those of the class that the command becomes. Coefficients have our names, such as ``L.n``.

    Examples
    --------
    >>> import dynpanel as dp
    >>> res = dp.from_stata(
    ...     "xtabond2 n L(1/2).n w k, gmm(n, lag(2 4)) gmm(w, lag(1 3)) iv(k) nolevel two robust",
    ...     dp.datasets.load("empluk"), entity="firm", time="year",
    ... )
    >>> round(float(res.params["L.n"]), 4), round(float(res.bse["L.n"]), 4)
    (0.1701, 0.1047)
    """
    if is_dask(data):
        raise DynpanelError("from_stata needs data in memory. Run what translate_stata returns.")
    lazy = LazyTable.of(data)
    frame = pd.DataFrame(columns=list(lazy.types)) if lazy else tables.as_frame(data)
    read, call = _translate(command, [*tables.index_names(frame), *frame.columns], entity, time)
    _check_numeric(frame, read.variables.numeric)
    if call.changed:
        data = call.changed.apply(tables.as_frame(data))
    model: Any = MODELS[call.model].from_formula(call.formula, data, eval_env={}, **call.options)
    results = model.fit(**call.fit)
    found = [each.finding for each in (*call.caveats, OMITTED) if each.applies(model.design)]
    state = state_of(results)
    if isinstance(state.details, GMMDetails) and call.fit.get("steps") != 1:
        found += [PIVOTED] if results.n_instruments > state.record.n_clusters else []
    report(found)
    state.record = replace(state.record, findings=by_seriousness([*state.record.findings, *found]))
    return results


def _translate(text: str, columns: Iterable[str], entity: Any, time: Any) -> tuple[Command, Call]:
    if not isinstance(text, str) or isinstance(columns, str) or not isinstance(columns, Iterable):
        raise DynpanelError("Give the command as one text, and the columns as a list of names.")
    command = read_command(text, columns, entity, time, _TRANSLATORS)
    call = _TRANSLATORS[str(command.name)](command)
    if command.weight is not None and "weights" not in call.options:
        raise unsupported(command.weight, "Only xtabond2 and xtreg take weights here.")
    common = command.panel | {"subset": command.subset}
    call.options = {key: value for key, value in common.items() if value is not None} | call.options
    try:
        parsed = parse(call.formula, frozenset(command.variables.columns))
    except FormulaError as error:
        raise FormulaError(f"The command's formula cannot be used. {error}") from None
    if command.variables.dummies and not parsed.intercept:
        call.caveats.append(BASE_LEVEL)
    return command, call


def _check_numeric(frame: pd.DataFrame, names: Iterable[str]) -> None:
    """Refuse labels where Stata has numbers: they would become dummies, or match no number."""
    kinds = {name: pd.api.types.infer_dtype(tables.column(frame, name)) for name in sorted(names)}
    if labelled := [name for name, kind in kinds.items() if kind in ("categorical", "string")]:
        raise PanelDataError(
            f"The command reads {listing(labelled)} as numbers, but the data have labels. Use "
            "pd.read_stata(..., convert_categoricals=False), or write i. before a category."
        )
