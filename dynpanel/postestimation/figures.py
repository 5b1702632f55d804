"""The plots that any results can draw."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from dynpanel._options import listing
from dynpanel._typing import Codes
from dynpanel.exceptions import DynpanelError
from dynpanel.postestimation.dynamics import read_dynamics
from dynpanel.postestimation.plots import add_legend, axes, literal

if TYPE_CHECKING:
    from dynpanel.base.results import PanelResults
    from dynpanel.panel.design import Design
    from dynpanel.postestimation.coefficients import Coefficients

MOST_ROWS = 400  # of the picture of gaps: about as many as it has pixels
_CELLS = {"no data": "#ffffff", "lags only, or left out": "#f2c879", "in the sample": "#1f5f99"}


def plot_coefficients(
    self: Coefficients,
    params: str | Sequence[str] | None = None,
    alpha: float = 0.05,
    ax: Any = None,
) -> Any:
    """Plot estimates with their intervals.

    Parameters
    ----------
    params : str or list of str, optional
        By default all but the intercept, the time effects and the terms of ``cre``.
    alpha : float, default 0.05
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Figure

    Examples
    --------
    >>> import dynpanel as dp
    >>> firms = dp.datasets.load("empluk")
    >>> res = dp.SystemGMM.from_formula("n ~ L.n + w", firms, entity="firm", time="year").fit()
    >>> [label.get_text() for label in res.plot_coefficients().axes[0].get_yticklabels()]
    ['L.n', 'w']
    """
    chosen = self._slopes if params is None else [params] if isinstance(params, str) else params
    table = self.summary_frame(alpha).iloc[self._places(chosen)]
    return draw_intervals({"": table}, list(table.index), alpha, ax)


def draw_intervals(
    tables: Mapping[str, pd.DataFrame], labels: Sequence[str], alpha: float, ax: Any
) -> Any:
    """Draw tables with ``coef``, ``lower`` and ``upper``. Each has a row for each label."""
    if not labels:
        raise DynpanelError("There is no coefficient to plot. Name some in params.")
    ax = axes(ax, (6.4, min(1.2 + len(labels) * (0.2 + 0.15 * len(tables)), 40)))
    ax.axvline(0, color="grey", linewidth=0.8)
    handles, spacing = [], 0.7 / len(tables)
    for i, table in enumerate(tables.values()):
        coef, lower, upper = table[["coef", "lower", "upper"]].to_numpy().T
        heights = np.arange(len(labels)) + spacing * (i - (len(tables) - 1) / 2)
        reach = np.maximum([coef - lower, upper - coef], 0)
        drawn = ax.errorbar(coef, heights, xerr=reach, fmt="osD^v"[i % 5], markersize=5)
        # A bootstrap interval need not hold the estimate, and errorbar cannot draw such a one.
        (bars,) = drawn.lines[2]
        bars.set_segments(np.transpose([[lower, upper], [heights, heights]]))
        handles.append(drawn)
    ax.set_yticks(range(len(labels)), list(map(literal, labels)))
    ax.set(ylim=(len(labels) - 0.5, -0.5), xlabel=f"Estimate and {_coverage(alpha)} interval")
    if len(tables) > 1:
        for height in np.arange(1, len(labels)) - 0.5:
            ax.axhline(height, color="0.9", linewidth=0.8)
        add_legend(ax, handles, list(tables))
    return ax.figure


def _coverage(alpha: float) -> str:
    return f"{100 * (1 - alpha):g}%"


def plot_response(
    self: PanelResults,
    regressor: str,
    periods: int = 10,
    *,
    permanent: bool = True,
    alpha: float = 0.05,
    ax: Any = None,
) -> Any:
    """Plot `response_to`, which describes the options, with its band.

    A dashed line marks the long-run effect of a permanent change, if the dynamics are stable.

    Returns
    -------
    matplotlib Figure

    Examples
    --------
    >>> import dynpanel as dp
    >>> firms = dp.datasets.load("empluk")
    >>> res = dp.DifferenceGMM.from_formula("n ~ L.n + k", firms, entity="firm", time="year").fit()
    >>> res.plot_response("k").axes[0].get_ylabel()
    'Change in n'
    """
    table = self.response_to(regressor, periods, permanent=permanent, alpha=alpha)
    dynamics, ax, handles = read_dynamics(self.record), axes(ax), {}
    responses = dynamics.responses
    settles = permanent and dynamics.largest_root(self.record.coefficients) < 1
    ax.axhline(0, color="grey", linewidth=0.8)
    for i, name in enumerate(responses):
        path = table[name] if len(responses) > 1 else table
        (line,) = ax.plot(path.index, path["effect"], marker="o", markersize=4)
        colour = line.get_color()
        area = ax.fill_between(path.index, path["lower"], path["upper"], fc=colour, alpha=0.2)
        handles[f"{name}, with {_coverage(alpha)} intervals"] = (area, line)
        if settles:
            limits = self.long_run().params.to_numpy().reshape(len(responses), -1)
            limit = limits[i, dynamics.place(regressor)]
            handles[f"{name} in the long run"] = ax.axhline(limit, color=colour, linestyle="--")
    kind = "permanent" if permanent else "one-period"
    ax.set_xlabel(literal(f"Periods after a {kind} unit increase in {regressor}"))
    ax.set_ylabel(literal(f"Change in {listing(responses)}"))
    ax.xaxis.get_major_locator().set_params(integer=True)
    add_legend(ax, list(handles.values()), list(handles))
    return ax.figure


def plot_gaps(self: PanelResults, ax: Any = None) -> Any:
    """Draw the panel as entities by periods: which rows the fit uses, and where the gaps are.

    Entities are sorted by their pattern. Of more than 400, that many are taken at even steps.

    Parameters
    ----------
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Figure

    Examples
    --------
    >>> import dynpanel as dp
    >>> firms = dp.datasets.load("empluk")
    >>> res = dp.DifferenceGMM.from_formula("n ~ L.n", firms, entity="firm", time="year").fit()
    >>> res.plot_gaps().axes[0].get_xlabel()
    'year'
    """
    design = self.live_model().design
    ax, index = axes(ax), design.index
    from matplotlib.colors import ListedColormap
    from matplotlib.patches import Patch

    entities, picture = _patterns(design)
    n, span = index.shape[1], picture.shape[1]
    colours = ListedColormap(list(_CELLS.values()))
    options = {"aspect": "auto", "interpolation": "nearest", "extent": (-0.5, span - 0.5, n, 0)}
    ax.imshow(picture, colours, vmin=0, vmax=2, **options)
    ticks = range(0, span, -(-span // 10))
    labels = [literal(index.calendar.label(period)) for period in ticks]
    ax.set_xticks(ticks, labels, rotation=90 * (max(map(len, labels)) > 5))
    if n <= 25:
        ax.set_yticks(np.arange(n) + 0.5, list(map(literal, index.entities[entities])))
    ax.set(xlabel=literal(index.time), ylabel="Entities, sorted by pattern")
    patches = [Patch(facecolor=colour, edgecolor="grey") for colour in _CELLS.values()]
    place = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "ncols": 3, "frameon": False}
    add_legend(ax, patches[::-1], list(_CELLS)[::-1], **place)
    return ax.figure


def _patterns(design: Design) -> tuple[Codes, Codes]:
    """Return the entities to show, and those by periods as positions in `_CELLS`."""
    index = design.index
    cells = index.present.astype(np.int8) + design.usable
    first = index.offsets + index.present.argmax(axis=0)
    last = index.offsets - index.present[::-1].argmax(axis=0)
    order = np.lexsort((*-cells[::-1], -last, first))
    shown = min(len(order), MOST_ROWS)
    order = order[((np.arange(shown) + 0.5) * len(order) / shown).astype(int)]
    picture = np.zeros((shown, index.offsets.max() + len(cells)), np.int8)
    periods = index.offsets[order, None] + np.arange(len(cells))
    np.put_along_axis(picture, periods, cells[:, order].T, axis=1)
    return order, picture[:, : len(index.calendar.ordinals)]
