"""Charts as inline SVG, with their titles and legends as HTML around it, which wraps by itself.

Matplotlib takes seconds to lay out as many panels. A picture depends on no style sheet, and its
axes take the colour of the text, so that it looks right in a notebook of any theme.

A `Chart` holds the data. `picture` gives it two `ChartAxis`es, places them in a `_Frame`, and
draws each curve as one path. `gallery` lays out many charts, within a bounded size.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, Self

import numpy as np

from frpm.report.markup import Html, note, tag

# Each is legible on white and on black. Red is kept for limits.
COLOURS = "#2b7fd4", "#e08214", "#1fa06c", "#a066d3", "#17a5b8", "#d962a8", "#99962a", "#8a8f98"
LIMIT_COLOUR = "#e5484d"

# Lengths are in tenths of a pixel, so that coordinates can be whole numbers. y runs downward.
WIDTH, HEIGHT = 3600, 2000  # of the whole picture
TOP, BOTTOM = 80, 1780  # of the frame around the curves
RIGHT_MARGIN = 140
FONT_SIZE = 110
LETTER_WIDTH = 68  # of a character in a tick's label

CONSTANT = 1e-6  # a curve that varies by less than this fraction of its value is drawn flat
PADDING = 0.06  # the room above and below the curves, as a fraction of their range
NEAR = 0.25  # a limit further from the curves than this fraction of their range is not drawn
LARGEST, SMALLEST = 1e300, 1e-290  # beyond these, the arithmetic of an axis would overflow

# These bound the size of a page.
MAX_CHARTS = 120  # in a gallery
MAX_CURVES = 480  # in a gallery
MAX_DIVIDERS = 60  # in a chart; with more, none is drawn
MAX_LIMITS = 240  # in a chart
# A curve keeps at most four points in each of so many vertical strips.
STRIPS_IN_A_GALLERY = 12_000  # shared among its curves
MIN_STRIPS, MAX_STRIPS = 40, 340  # for one curve


class Curve(NamedTuple):
    """A NaN leaves a gap."""

    x: np.ndarray
    y: np.ndarray
    label: str = ""
    style: Literal["line", "dots", "mark", "area"] = "line"  # a mark is a larger dot


class LimitLine(NamedTuple):
    """A dashed horizontal line at `value`, from x = `start` to `end`."""

    value: float
    start: float
    end: float
    curve: int | None = None  # the index of the one that it limits, or None for all


@dataclass(frozen=True)
class Chart:
    title: str
    unit: str
    x_label: str
    curves: Sequence[Curve]
    span: tuple[float, float] | None = None  # of x; by default, that of the curves
    limits: Sequence[LimitLine] = ()
    dividers: Sequence[float] = ()  # the x of each grey vertical line
    remark: str = ""  # it stands beside the legend
    log: bool = False  # whether y is logarithmic
    whole_x: bool = False  # whether the ticks must be whole numbers
    whole_y: bool = False
    equal: bool = False  # whether x and y have the same scale, as for a path


def gallery(charts: Sequence[Chart]) -> Html:
    """A grid of charts. Its size is bounded: the more curves it has, the fewer points in each."""
    if not charts:
        return Html()
    curves_so_far = np.cumsum([len(chart.curves) for chart in charts[:MAX_CHARTS]])
    shown = charts[: max(1, int(np.sum(curves_so_far <= MAX_CURVES)))]
    strips = STRIPS_IN_A_GALLERY // max(1, curves_so_far[len(shown) - 1])
    strips = int(np.clip(strips, MIN_STRIPS, MAX_STRIPS))
    figures = tag("div", *(_figure(chart, strips) for chart in shown), class_="gallery")
    if len(shown) == len(charts):
        return figures
    return tag("div", figures, note(f"The first {len(shown)} charts of {len(charts):,}."))


def _figure(chart: Chart, strips: int) -> Html:
    caption = tag("figcaption", tag("b", chart.title), f" ({chart.unit})" if chart.unit else "")
    if (svg := picture(chart, strips)) is None:
        reason = "Nothing above zero to draw." if chart.log else "No finite values."
        return tag("figure", caption, note(reason))
    keys = tag("div", *legend(chart), tag("span", chart.remark), class_="keys")
    return tag("figure", caption, svg, tag("div", chart.x_label, class_="across"), keys)


def legend(chart: Chart) -> list[Html]:
    """An entry for each labelled curve, or only their count if the colours would repeat."""
    if len(chart.curves) > len(COLOURS):
        return [tag("span", f"{len(chart.curves)} components")]
    return [legend_entry(c.label, colour) for c, colour in zip(chart.curves, COLOURS) if c.label]


def legend_entry(label: str, colour: str) -> Html:
    swatch = tag("span", "\N{BLACK SQUARE}\N{NO-BREAK SPACE}", style=f"color:{colour}")
    return tag("span", swatch, label, " ")


def picture(chart: Chart, strips: int = MAX_STRIPS) -> Html | None:
    """The SVG element of a chart, or None if there is nothing finite to draw."""
    curves = [c._replace(x=_drawable(c.x), y=_drawable(c.y, chart.log)) for c in chart.curves]
    y_range = _finite_range([curve.y[np.isfinite(curve.x)] for curve in curves])
    x_range = _finite_range([_drawable(np.array(chart.span or ())), *(c.x for c in curves)])
    if y_range is None or x_range is None:
        return None
    limits = _near_limits(chart, *y_range)
    levels = [*y_range, *(limit.value for limit in limits)]
    y_axis = ChartAxis.of_values(min(levels), max(levels), chart.log)
    if chart.equal:
        frame = _equal_frame(chart, x_range, y_range)
    else:
        frame = _Frame(chart, ChartAxis.of_span(*x_range), y_axis)
    parts = frame.background(chart.dividers)
    parts += [_curve_path(curve, k, frame, strips) for k, curve in enumerate(curves)]
    parts += _limit_paths(limits, frame)
    # The pointer finds a curve's value by x, which does not tell a place on a path.
    readout = None if chart.equal else frame.readout
    label = chart.title if chart.equal else f"{chart.title} against {chart.x_label}"
    return tag(
        "svg", *parts, viewBox=f"0 0 {WIDTH} {HEIGHT}", role="img", fill="none",
        aria_label=label, data_frame=readout,
        stroke_linecap="round", stroke_linejoin="round", style="display:block;width:100%",
    )  # fmt: skip


def _drawable(values: np.ndarray, log: bool = False) -> np.ndarray:
    """The values, or their exponents for a log axis, with NaN for any that cannot be drawn."""
    with np.errstate(all="ignore"):
        values = np.log10(values) if log else np.asarray(values, dtype=float)
    return np.where(np.abs(values) <= LARGEST, values, np.nan)


def _finite_range(arrays: Sequence[np.ndarray]) -> tuple[float, float] | None:
    values = np.concatenate([[], *arrays])
    values = values[np.isfinite(values)]
    return (float(values.min()), float(values.max())) if len(values) else None


def _near_limits(chart: Chart, low: float, high: float) -> list[LimitLine]:
    """The limits close to the curves' range. A distant one would flatten the curves."""
    margin = NEAR * (high - low) + CONSTANT * max(abs(low), abs(high))
    return [
        limit
        for limit in dict.fromkeys(chart.limits)
        if low - margin <= limit.value <= high + margin
        and np.isfinite([limit.start, limit.end]).all()
    ][:MAX_LIMITS]


@dataclass(frozen=True)
class ChartAxis:
    """The range of an axis, and its ticks. On a log axis, the ends and all values are exponents."""

    low: float
    high: float
    log: bool = False

    @classmethod
    def of_values(cls, low: float, high: float, log: bool = False) -> Self:
        """An axis with some room around this range."""
        if log:
            return cls(math.floor(low - PADDING), math.ceil(high + PADDING), log)
        size = max(abs(low), abs(high))
        if high - low <= CONSTANT * size + SMALLEST:
            margin = 0.05 * size if size > SMALLEST else 1.0
        else:
            margin = PADDING * (high - low)
        return cls(low - margin, high + margin)

    @classmethod
    def of_span(cls, low: float, high: float) -> Self:
        """An axis of exactly this range, even a short one at a large epoch, unless it is empty."""
        is_instant = high - low <= 64 * math.ulp(max(abs(low), abs(high))) + SMALLEST
        return cls.of_values(low, high) if is_instant else cls(low, high)

    def position(self, values: np.ndarray | float) -> np.ndarray:
        """0 at the low end, and 1 at the high end."""
        return np.divide(np.subtract(values, self.low), self.high - self.low)

    def ticks(self, most: int, whole: bool = False) -> list[tuple[float, str]]:
        """Up to about `most` values and labels, at steps of 1, 2 or 5 times a power of ten."""
        min_step = (self.high - self.low) / most
        min_step = max(min_step, 1.0) if whole or self.log else min_step
        decade = math.floor(math.log10(min_step))
        multiple = next(m for m in (1, 2, 5, 10) if m * 10.0**decade >= min_step * (1 - 1e-9))
        multiple, decade = (1, decade + 1) if multiple == 10 else (multiple, decade)
        step = multiple * 10.0**decade
        first, last = math.ceil(self.low / step - 1e-9), math.floor(self.high / step + 1e-9)
        values = [k * step for k in range(first, last + 1)]
        return [(value, self._label(value, decade)) for value in values]

    def _label(self, value: float, decade: int) -> str:
        """A tick's label, with digits down to the `decade` of the step between ticks."""
        if self.log:
            text = f"{10**value:g}" if -2 <= value <= 3 else f"1e{value:.0f}"
        elif value == 0:
            text = "0"
        elif decade < 5 and max(abs(self.low), abs(self.high)) >= 1e-3:
            text = f"{value:.{max(0, -decade)}f}"
        else:
            digits = math.floor(math.log10(abs(value)) + 1e-9) - decade
            mantissa, exponent = f"{value:.{digits}e}".split("e")
            text = f"{mantissa}e{int(exponent)}"
        return text.replace("-", "\N{MINUS SIGN}")


class _Frame:
    """The rectangle that holds the curves. It maps values to the picture's coordinates."""

    def __init__(self, chart: Chart, x_axis: ChartAxis, y_axis: ChartAxis, left: int = 0) -> None:
        self.x_axis, self.y_axis, self.is_path = x_axis, y_axis, chart.equal
        self.y_ticks = y_axis.ticks(6, chart.whole_y)
        longest = max((len(label) for _, label in self.y_ticks), default=0)
        self.left, self.right = max(left, 70 + LETTER_WIDTH * max(5, longest)), WIDTH - RIGHT_MARGIN
        for most in (8, 5, 3, 2):  # until the labels fit side by side
            self.x_ticks = x_axis.ticks(most, chart.whole_x)
            longest = max((len(label) for _, label in self.x_ticks), default=0)
            if len(self.x_ticks) * (longest + 2) * LETTER_WIDTH <= self.right - self.left:
                break

    def x(self, values: np.ndarray | float) -> np.ndarray:
        return self.left + (self.right - self.left) * self.x_axis.position(values)

    def y(self, values: np.ndarray | float) -> np.ndarray:
        return BOTTOM - (BOTTOM - TOP) * self.y_axis.position(values)

    def background(self, dividers: Sequence[float]) -> list[Html]:
        """The border with the grid, the ticks' labels, and the dividers."""
        lines, labels = [f"M{self.left} {TOP}H{self.right}V{BOTTOM}H{self.left}z"], []
        for value, label in self.y_ticks:
            lines.append(f"M{self.left} {self.y(value):.0f}H{self.right}")
            baseline = f"{self.y(value) + FONT_SIZE / 3:.0f}"
            labels.append(tag("text", label, x=self.left - 50, y=baseline, text_anchor="end"))
        for value, label in self.x_ticks:
            lines.append(f"M{self.x(value):.0f} {TOP}V{BOTTOM + 40}")
            middle = f"{min(float(self.x(value)), WIDTH - len(label) * LETTER_WIDTH / 2):.0f}"
            labels.append(tag("text", label, x=middle, y=HEIGHT - 50, text_anchor="middle"))
        parts = [
            tag("path", d="".join(lines), stroke="currentColor", stroke_width=8, opacity=0.14),
            tag("g", *labels, fill="currentColor", font_size=FONT_SIZE, opacity=0.75),
        ]
        if len(dividers) <= MAX_DIVIDERS:
            places = self.x(_drawable(np.array(dividers)))
            if d := "".join(f"M{x:.0f} {TOP}V{BOTTOM}" for x in places[np.isfinite(places)]):
                parts.append(tag("path", d=d, stroke="currentColor", stroke_width=9, opacity=0.5))
        return parts

    @property
    def readout(self) -> str:
        """What readout.js needs to turn coordinates back into values."""
        x_axis, y_axis = self.x_axis, self.y_axis
        ranges = x_axis.low, x_axis.high, y_axis.low, y_axis.high, int(y_axis.log)
        return " ".join(map(str, (self.left, self.right, BOTTOM, TOP, *ranges)))


def _equal_frame(
    chart: Chart, x_range: tuple[float, float], y_range: tuple[float, float]
) -> _Frame:
    """A frame round these ranges, in which a unit is as long across as it is upward."""
    centres, extents = np.mean([x_range, y_range], axis=1), np.ptp([x_range, y_range], axis=1)
    extents = np.maximum(extents, CONSTANT * np.abs(centres).max())
    extents = (1 + 2 * PADDING) * extents if extents.max() > SMALLEST else np.ones(2)
    left = 0
    while True:  # the labels of y take room from x, which may change the scale and so the labels
        room = np.array([WIDTH - RIGHT_MARGIN - left, BOTTOM - TOP])
        halves = room * np.max(extents / room) / 2
        x_axis, y_axis = map(ChartAxis, (centres - halves).tolist(), (centres + halves).tolist())
        if (frame := _Frame(chart, x_axis, y_axis, left)).left == left:
            return frame
        left = frame.left


def _limit_paths(limits: Sequence[LimitLine], frame: _Frame) -> list[Html]:
    """A limit of one component takes its colour, so that the others do not seem to violate it."""
    lines: dict[str, list[str]] = {}
    for value, start, end, curve in limits:
        colour = LIMIT_COLOUR if curve is None else COLOURS[curve % len(COLOURS)]
        line = f"M{frame.x(start):.0f} {frame.y(value):.0f}H{frame.x(end):.0f}"
        lines.setdefault(colour, []).append(line)
    dashed = {"stroke_width": 11, "stroke_dasharray": "50 50", "data_limits": ""}
    return [tag("path", d="".join(data), stroke=colour, **dashed) for colour, data in lines.items()]


def _curve_path(curve: Curve, number: int, frame: _Frame, strips: int) -> Html:
    colour, is_dots = COLOURS[number % len(COLOURS)], curve.style in ("dots", "mark")
    data = _path_data(frame.x(curve.x), frame.y(curve.y), WIDTH / strips, is_dots)
    filled = {"fill": colour, "fill_opacity": 0.15} if curve.style == "area" else {}
    width = {"line": 16, "dots": 42, "mark": 90, "area": 9}[curve.style]
    named = {"data_arc" if frame.is_path else "data_curve": curve.label}
    return tag("path", d=data, stroke=colour, stroke_width=width, **named, **filled)


def _path_data(x: np.ndarray, y: np.ndarray, strip_width: float, is_dots: bool) -> str:
    """The "d" of an SVG path, in whole numbers and relative moves. A NaN lifts the pen."""
    finite = np.isfinite(x) & np.isfinite(y)
    if not finite.any():
        return ""
    stroke = np.cumsum(~finite | is_dots)[finite]  # the number of each point's unbroken line
    x, y = x[finite], y[finite]
    kept = _thinned(x, y, strip_width)
    points = np.column_stack([x[kept], y[kept]]).round().astype(int)
    parts = []
    for line in np.split(points, np.flatnonzero(np.diff(stroke[kept])) + 1):
        steps = np.diff(line, axis=0)
        moves = " ".join(map(str, steps[steps.any(axis=1)].ravel().tolist())).replace(" -", "-")
        parts.append(f"M{line[0, 0]} {line[0, 1]}l{moves or '0 0'}")  # a lone point is a dot
    return "".join(parts)


def _thinned(x: np.ndarray, y: np.ndarray, strip_width: float) -> np.ndarray:
    """The indices of the first, last, lowest and highest point of each pass through a strip.

    Unlike every nth point, these lose no spike and no switch.
    """
    strip = np.floor(x / strip_width)
    enters = np.r_[True, strip[1:] != strip[:-1]]
    firsts = np.flatnonzero(enters)
    lasts = np.r_[firsts[1:], len(x)] - 1
    by_height = np.lexsort((y, np.cumsum(enters)))  # sorted within each pass
    return np.unique(np.r_[firsts, lasts, by_height[firsts], by_height[lasts]])
