"""Plain data that a family offers to reports. Drawing happens elsewhere."""

from __future__ import annotations

from dataclasses import dataclass, field


@dataclass(frozen=True, kw_only=True)
class Chart:
    name: str  # the figure's file name, without an ending
    title: str
    x_label: str = ""
    y_label: str = ""
    caption: str = ""
    # The axes, of x and y, that hold times and so carry the model's unit.
    time_axes: str = ""


@dataclass(frozen=True, kw_only=True)
class Curves(Chart):
    """Labelled lines, each a list of x and a list of y.

    If they are `paired`, every second one is a fit to the one before it.
    """

    lines: dict[str, tuple[list[float], list[float]]] = field(default_factory=dict)
    log_x: bool = False
    log_y: bool = False
    paired: bool = False
    from_zero: bool = False


@dataclass(frozen=True, kw_only=True)
class Bars(Chart):
    """Labelled horizontal bars."""

    bars: dict[str, float] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class HeatMap(Chart):
    """Rows of values, bottom row first; None is blank. `extent` counts the states shown."""

    largest: float | None = None  # the top of the colour scale, by default the largest value
    rows: list[list[float | None]] = field(default_factory=list)
    extent: tuple[int, int] = (1, 1)
    value_label: str = ""
