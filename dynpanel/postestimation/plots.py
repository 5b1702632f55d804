"""The plots that any results can draw. matplotlib is an extra, so it is imported only then."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from dynpanel._options import listing
from dynpanel._typing import Array, Codes
from dynpanel.exceptions import DynpanelError
from dynpanel.findings import topics_line
from dynpanel.panel.design.design import Design
from dynpanel.tables.summary import coverage

MOST_ROWS = 400  # of the picture of gaps: about as many as it has pixels
_CELLS = {"no data": "#ffffff", "lags only, or left out": "#f2c879", "in the sample": "#1f5f99"}


def pyplot() -> Any:
    """Return ``matplotlib.pyplot``, or say how to install it."""
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("Plots need matplotlib: pip install matplotlib.") from error
    return plt


def axes(ax: Any = None, figsize: tuple[float, float] | None = None) -> Any:
    """Return the caller's Axes, or those of a new figure of this size in inches."""
    plt = pyplot()
    if ax is None:
        return plt.subplots(figsize=figsize, layout="constrained")[1]
    if not isinstance(ax, plt.Axes):
        raise DynpanelError(f"ax must be one matplotlib Axes, not {type(ax).__name__}.")
    return ax


def literal(text: object) -> str:
    """Escape a label. matplotlib would read text between dollar signs as mathematics."""
    return str(text).replace("$", r"\$")


def add_legend(owner: Any, handles: Sequence[Any], labels: Sequence[str], **options: Any) -> None:
    """Add a legend to Axes or a Figure.

    The labels are set afterwards, since matplotlib hides those that start with an underscore.
    """
    legend = owner.legend(handles, [" "] * len(labels), **options)
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set_text(literal(label))


def add_warnings(ax: Any, topics: Sequence[str]) -> Any:
    """Write the topics of a fit's warnings below the Axes, and return their Figure."""
    if topics:
        inches = ax.get_position().width * ax.figure.get_figwidth()
        text = textwrap.fill(topics_line(topics), max(int(14 * inches), 20))
        ax.annotate(
            literal(text),
            (0, 0),
            (0, -6),
            xycoords=("axes fraction", ax.xaxis.label),
            textcoords="offset points",
            verticalalignment="top",
            fontsize=8,
            color="firebrick",
        )
    return ax.figure


def draw_intervals(
    tables: Mapping[str, pd.DataFrame],
    labels: Sequence[str],
    alpha: float,
    topics: Sequence[str],
    ax: Any,
) -> Any:
    """Draw tables with ``coef``, ``lower`` and ``upper``. Each has a row for each label.

    A set in the column ``pieces`` is drawn piece by piece, with an arrow at an infinite end.
    """
    if not labels:
        raise DynpanelError("There is no coefficient to plot. Name some in params.")
    ax = axes(ax, (6.4, min(1.2 + len(labels) * (0.2 + 0.15 * len(tables)), 40)))
    ax.axvline(0, color="grey", linewidth=0.8)
    handles = []
    open_ends = []
    spacing = 0.7 / len(tables)
    for i, table in enumerate(tables.values()):
        heights = np.arange(len(labels)) + spacing * (i - (len(tables) - 1) / 2)
        drawn = ax.errorbar(table["coef"], heights, xerr=0, fmt="osD^v"[i % 5], markersize=5)
        # An interval need not hold the estimate, and errorbar cannot draw such a one.
        (bars,) = drawn.lines[2]
        segments = _segments(table, heights)
        ax.update_datalim(segments.reshape(-1, 2))
        bars.set_segments(segments)
        open_ends += [(bars, segments)] if np.isinf(segments).any() else []
        handles.append(drawn)
    ax.autoscale_view()
    for bars, segments in open_ends:
        _draw_to_edge(ax, bars, segments)
    kind = "inverted set" if all("pieces" in table for table in tables.values()) else "interval"
    ax.set_yticks(range(len(labels)), list(map(literal, labels)))
    ax.set(ylim=(len(labels) - 0.5, -0.5), xlabel=f"Estimate and {coverage(alpha)} {kind}")
    if len(tables) > 1:
        for height in np.arange(1, len(labels)) - 0.5:
            ax.axhline(height, color="0.9", linewidth=0.8)
        add_legend(ax, handles, list(tables))
    return add_warnings(ax, topics)


def draw_variants(
    tables: Mapping[str, pd.DataFrame],
    labels: Sequence[str],
    alpha: float,
    topics: Sequence[str],
    ax: Any,
) -> Any:
    """Draw what `draw_intervals` does, with a panel for each label and a line at the first fit."""
    if not labels or (ax is not None and len(labels) > 1):
        return draw_intervals(tables, labels, alpha, topics, ax)
    panels = [ax]
    if ax is None:
        n_rows = -(-len(labels) // 3)
        n_columns = -(-len(labels) // n_rows)
        size = (3.6 + 2.4 * n_columns, 1.2 + n_rows * (0.8 + 0.25 * len(tables)))
        figure = pyplot().figure(figsize=size, layout="constrained")
        panels = [figure.add_subplot(n_rows, n_columns, j + 1) for j in range(len(labels))]
    for j, (panel, label) in enumerate(zip(panels, labels, strict=True)):
        rows = pd.DataFrame([table.iloc[j] for table in tables.values()])
        draw_intervals({"": rows}, list(tables), alpha, (), panel)
        panel.axvline(rows["coef"].iloc[0], color="black", linestyle="--", linewidth=0.8)
        panel.locator_params("x", nbins=4)
        panel.set_title(literal(label))
        panel.tick_params(labelleft=ax is not None or panel.get_subplotspec().is_first_col())
    if ax is None and topics:
        text = textwrap.fill(topics_line(topics), int(16 * size[0]))
        figure.supxlabel(literal(text), x=0.01, ha="left", fontsize=8, color="firebrick")
        return figure
    return add_warnings(panels[0], topics)


def _segments(table: pd.DataFrame, heights: Array) -> Array:
    """Return the two ends of each interval or piece, as points."""
    segments = []
    for row, height in zip(table.to_dict("records"), heights, strict=True):
        is_set = isinstance(row.get("pieces"), list)
        for lower, upper in row["pieces"] if is_set else [(row["lower"], row["upper"])]:
            segments.append([(lower, height), (upper, height)])
    return np.reshape(segments, (-1, 2, 2))


def _draw_to_edge(ax: Any, bars: Any, segments: Array) -> None:
    """End each unbounded piece in an arrowhead at the edge of the axes."""
    left, right = ax.set_xlim(ax.get_xlim())
    for end, edge, marker in ((-np.inf, left, "<"), (np.inf, right, ">")):
        is_open = segments[..., 0] == end
        segments[is_open, 0] = edge
        ax.plot(*segments[is_open].T, marker, color=bars.get_color()[0], clip_on=False)
    bars.set_segments(segments)


def draw_response(
    paths: pd.DataFrame,
    limits: Array | None,
    responses: Sequence[str],
    change: str,
    alpha: float,
    topics: Sequence[str],
    ax: Any,
) -> Any:
    """Draw what ``response_to`` gave, and each response's limit. ``change`` says what moved."""
    ax = axes(ax)
    handles = {}
    ax.axhline(0, color="grey", linewidth=0.8)
    for i, name in enumerate(responses):
        path = paths[name] if len(responses) > 1 else paths
        (line,) = ax.plot(path.index, path["effect"], marker="o", markersize=4)
        colour = line.get_color()
        area = ax.fill_between(path.index, path["lower"], path["upper"], fc=colour, alpha=0.2)
        handles[f"{name}, with {coverage(alpha)} intervals"] = (area, line)
        if limits is not None:
            handles[f"{name} in the long run"] = ax.axhline(limits[i], color=colour, linestyle="--")
    ax.set_xlabel(literal(f"Periods after {change}"))
    ax.set_ylabel(literal(f"Change in {listing(responses)}"))
    ax.xaxis.get_major_locator().set_params(integer=True)
    add_legend(ax, list(handles.values()), list(handles))
    return add_warnings(ax, topics)


def draw_gaps(design: Design, ax: Any) -> Any:
    """Draw entities by periods, coloured by what the fit does with each row."""
    ax = axes(ax)
    index = design.index
    from matplotlib.colors import ListedColormap
    from matplotlib.patches import Patch

    entities, picture = _patterns(design)
    n = index.shape[1]
    span = picture.shape[1]
    colours = ListedColormap(list(_CELLS.values()))
    options = {"aspect": "auto", "interpolation": "nearest", "extent": (-0.5, span - 0.5, n, 0)}
    ax.imshow(picture, colours, vmin=0, vmax=2, **options)
    ticks = range(0, span, -(-span // 10))
    labels = [literal(index.calendar.label(period)) for period in ticks]
    ax.set_xticks(ticks, labels, rotation=90 if max(map(len, labels)) > 5 else 0)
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
    everyone = np.arange(cells.shape[1])
    first = index.period_of(index.present.argmax(axis=0), everyone)
    last = index.period_of(len(cells) - 1 - index.present[::-1].argmax(axis=0), everyone)
    order = np.lexsort((*-cells[::-1], -last, first))
    n_shown = min(len(order), MOST_ROWS)
    shown = order[((np.arange(n_shown) + 0.5) * len(order) / n_shown).astype(int)]
    rows, places = np.nonzero(cells[:, shown])
    picture = np.zeros((n_shown, len(index.calendar.ordinals)), np.int8)
    picture[places, index.period_of(rows, shown[places])] = cells[rows, shown[places]]
    return shown, picture
