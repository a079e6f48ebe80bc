"""What all figures share. They are made without pyplot, so no global state is touched."""

from __future__ import annotations

import io
import textwrap
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import LogFormatter, MaxNLocator, NullLocator

from queuewright.studies.reporting.phrases import joined, visible

COLOURS = ("#0b6fb8", "#d9651a", "#1b8a5a", "#a8327d", "#7a5cc0", "#8a6d1d", "#3aa6b9", "#555555")
MUTED = "#9aa3ab"
GRID = "#e4e7ea"
# A log axis that is cut shows this many decades. Losses further down are never what a design turns on.
DECADES = 12
# Steps between the ticks of a linear axis. More labels would crowd a phone's screen.
MOST_STEPS = 6
# A longer legend would leave no room for its figure.
MOST_ENTRIES = 24
# Names that a caption lists.
MOST_NAMED = 12


class PortableFigure(Figure):
    """A figure whose files embed TrueType fonts. matplotlib's default is Type 3, which publishers refuse."""

    def savefig(self, *arguments: Any, **keys: Any) -> None:
        with matplotlib.rc_context({"pdf.fonttype": 42, "ps.fonttype": 42}):
            super().savefig(*arguments, **keys)


class _PlainLogLabels(LogFormatter):
    """0.002 and 1e-09. They read more easily than powers of ten, and need no slow typesetting."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return super().__call__(x, pos) and f"{x:g}"


def tidy_ticks(axis: Any) -> None:
    """Few ticks with plain labels. Laying out and drawing ticks is most of a figure's cost."""
    if isinstance(axis.get_major_formatter(), LogFormatter):
        axis.set_major_formatter(_PlainLogLabels())
        low, high = sorted(axis.get_view_interval())
        if high > 1000 * low:  # the decades are then ticks enough
            axis.set_minor_locator(NullLocator())
        else:
            axis.set_minor_formatter(_PlainLogLabels())
    elif isinstance(axis.get_major_locator(), MaxNLocator):
        axis.get_major_locator().set_params(nbins=MOST_STEPS)


class Spot(NamedTuple):
    """What a page can point at in a figure: a point, or a line through several, and the text to show."""

    axes: Any
    points: list[tuple[float, float]]
    text: str


@dataclass(frozen=True)
class Illustration:
    """A finished figure. `name` is the stem of its files."""

    name: str
    figure: Figure
    caption: str = ""
    spots: Sequence[Spot] = ()

    def __post_init__(self) -> None:
        for axes in self.figure.axes:
            tidy_ticks(axes.xaxis)
            tidy_ticks(axes.yaxis)

    def description(self) -> str:
        """What the figure shows, for a reader who cannot see it: a sentence on each panel."""
        sentences = []
        for axes in self.figure.axes:
            labels = axes.get_title("left"), axes.get_xlabel(), axes.get_ylabel()
            title, x, y = (" ".join(each.replace(r"\$", "$").split()) for each in labels)
            if axes.get_label() == "<colorbar>":
                sentences.append(f"The colour shows {y}.")
            elif axes.get_visible() and (title or y):
                plotted = f"{y} against {x}" if x and y else x or y
                sentences.append(f"{title}: {plotted}." if title and plotted else f"{title or plotted}.")
        return " ".join(["A chart.", *sentences]) if sentences else self.caption

    def places(self) -> list[dict[str, Any]]:
        """The spots, in thousandths of the figure's width from its top left corner. Call `render` first."""
        width, height = self.figure.bbox.size
        found = []
        for axes, points, text in self.spots:
            pixels = axes.transData.transform(np.array(points, float)).clip(axes.bbox.min, axes.bbox.max)
            from_top_left = pixels * (1, -1) + (0, height)
            at = np.round(from_top_left * 1000 / width, 1).tolist()
            found.append({"at": at, "text": visible(text, keep="\n")})
        return found

    def render(self, kind: str) -> bytes:
        return render(self.figure, kind)


def render(figure: Figure, kind: str, dpi: int = 130) -> bytes:
    """The figure as a file of that kind: svg, png or pdf. It holds no date, so it is the same each time."""
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        # `style` gives one notice for all missing characters.
        warnings.simplefilter("ignore", UserWarning)
        if engine := figure.get_layout_engine():
            # The figure is laid out once for all its files. With the engine, each save would do it again.
            engine.execute(figure)
            figure.set_layout_engine(None)
        undated = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}
        figure.savefig(buffer, format=kind, dpi=dpi, metadata=undated.get(kind))
    return buffer.getvalue()


def literal(text: str, width: int = 70) -> str:
    """Users' text for a label: cut to size, and never read as mathematics."""
    lines = textwrap.wrap(visible(text), width, max_lines=2, placeholder="...") or [""]
    return "\n".join(lines).replace("$", r"\$")


def not_drawn(names: Sequence[str], where: str) -> str:
    """A sentence that names what a figure has no room for, and the file `where` it is. Empty if nothing."""
    if not names:
        return ""
    listed = list(names[:MOST_NAMED])
    if len(names) > MOST_NAMED:
        listed.append(f"{len(names) - MOST_NAMED} more")
    return f"Not drawn, for lack of room: {joined(listed)}. See {where}."


def new_figure(rows: int = 1, columns: int = 1, size: tuple[float, float] = (7.6, 4.4)) -> tuple[Figure, Any]:
    figure = PortableFigure(figsize=size, layout="constrained")
    panels = figure.subplots(rows, columns, squeeze=False)
    for axes in panels.flat:
        axes.spines[["top", "right"]].set_visible(False)
        axes.set_prop_cycle(color=COLOURS)
        axes.set_axisbelow(True)
    return figure, panels


def set_title(axes: Any, text: str, **style: Any) -> None:
    # Nothing stands above the axes. With its height given, matplotlib need not measure them to place a title.
    axes.set_title(text, loc="left", y=1, **style)


def label(axes: Any, title: str = "", x: str = "", y: str = "", grid: bool = True) -> None:
    set_title(axes, literal(title), fontweight="bold")
    axes.set_xlabel(literal(x))
    axes.set_ylabel(literal(y, 45))
    if grid:
        axes.grid(color=GRID)


def scale_axis(axes: Any, which: str, values: Sequence[Any], logarithmic: bool, keep: str = "") -> None:
    """A log axis if asked for and possible; whole ticks for whole values.

    A log axis that is too long is cut to its `keep` end, "top" or "bottom", if that is given.
    """
    known = [value for value in values if value is not None and value == value]
    if logarithmic and any(value > 0 for value in known):
        getattr(axes, f"set_{which}scale")("log", nonpositive="mask")
        low, high = min(value for value in known if value > 0), max(known)
        if keep and high > low * 10**DECADES:
            ends = (high / 10**DECADES, 3 * high) if keep == "top" else (low / 3, low * 10**DECADES)
            getattr(axes, f"set_{which}lim")(ends)
    elif known and all(value == int(value) for value in known):
        getattr(axes, f"{which}axis").set_major_locator(MaxNLocator(integer=True))


def legend(figure: Figure, entries: Sequence[tuple[Any, str]]) -> None:
    if entries:
        if len(entries) > MOST_ENTRIES:
            rest = f"and {len(entries) - MOST_ENTRIES + 1} more"
            entries = [*entries[: MOST_ENTRIES - 1], (Patch(color="none"), rest)]
        handles, names = zip(*entries, strict=True)
        columns = max(1, min(4, 80 // (6 + max(map(len, names)))))
        figure.legend(
            handles,
            [literal(name) for name in names],
            loc="outside lower center",
            ncols=columns,
            frameon=False,
        )
