"""A solution under a notebook's cell. Every style is inline, so none affects the notebook."""

import numpy as np

from frpm.report.chart import Chart, legend, picture
from frpm.report.header import GRADE_COLOURS, checks, explanation, headline, key_figures
from frpm.report.markup import Html, tag
from frpm.report.time_histories import TimeHistories
from frpm.solution.data import SolutionData
from frpm.solution.verdict import CheckedSolution

MAX_CHARTS = 6  # of states and controls together
CONTROL_CHARTS = 2  # so many of them are kept for controls, however many states there are
MAX_CURVES = 8  # in a chart
SAMPLES = 200  # the least number of points on a curve, in each phase
STRIPS = 120  # a curve is thinned to four points in each of so many vertical strips
_ROW_STYLE = "display:flex;flex-wrap:wrap;gap:4px 20px;margin:8px 12px"
_QUIET_STYLE = "margin:2px 12px 2px 24px;font-size:12px;opacity:.7"
_FRAME_STYLE = (
    "max-width:860px;border:1px solid #8886;border-radius:6px;overflow:hidden;text-align:left;"
    "font:13px/1.4 system-ui,sans-serif;overflow-wrap:anywhere;white-space:normal"
)


def _small_chart(chart: Chart) -> Html:
    if (svg := picture(chart, STRIPS)) is None:
        return Html()
    unit = f" ({chart.unit})" if chart.unit else ""
    caption = tag("div", tag("b", chart.title), f"{unit} against {chart.x_label} ", *legend(chart))
    return tag("div", caption, svg, style="width:262px;max-width:100%;font-size:12px")


def _pictures(solution: SolutionData) -> list[Html]:
    """The first few states and controls, and a line that counts the rest."""
    histories = TimeHistories(solution, SAMPLES, MAX_CURVES)
    states, controls = histories.states(), histories.controls()
    shown = states[: MAX_CHARTS - min(len(controls), CONTROL_CHARTS)]
    shown += controls[: MAX_CHARTS - len(shown)]
    parts = [tag("div", *map(_small_chart, shown), style=_ROW_STYLE)]
    if omitted := len(states) + len(controls) - len(shown):
        rest = f"And {omitted} more: see plot() or report(path)."
        parts.append(tag("div", rest, style=f"{_ROW_STYLE};opacity:.7"))
    return parts


@np.errstate(all="ignore")
def notebook_html(solution: SolutionData) -> str:
    """The verdict, the key figures and a few charts. It never calls `verify`."""
    result = CheckedSolution(solution.name, solution, solution.verification)
    _, grade = result.verdict
    colour = GRADE_COLOURS[grade]
    banner = tag(
        "div",
        tag("b", ": ".join(filter(None, [result.name, headline(result)]))),
        *(tag("span", str(check)) for check in checks(result)),
        style=f"{_ROW_STYLE};margin:0;padding:7px 12px;color:#fff;background:{colour}",
    )
    figures = (
        tag("span", tag("span", f"{name} ", style="opacity:.7"), tag("b", value))
        for name, value in key_figures(result)
    )
    lead, others = explanation(result)
    texts = (
        tag("div", lead, style=_ROW_STYLE),
        *(tag("div", text, style=_QUIET_STYLE) for text in others),
        tag("div", *figures, style=_ROW_STYLE),
    )
    # Without these classes, MathJax would take what lies between two dollars for a formula.
    no_math = "tex2jax_ignore mathjax_ignore"
    parts = banner, *texts, *_pictures(solution)
    return str(tag("div", *parts, class_=no_math, style=_FRAME_STYLE, data_grade=grade))
