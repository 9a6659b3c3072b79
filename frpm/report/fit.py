"""The section on a fit: the data over the model, the residuals, and the estimates."""

from collections.abc import Iterator
from dataclasses import replace

from frpm.model.units import component_name, displayed
from frpm.report.chart import MAX_CHARTS, Chart, Curve, gallery
from frpm.report.markup import Html, note, table
from frpm.report.time_histories import TimeHistories
from frpm.solution import wording
from frpm.solution.data import SolutionData
from frpm.solution.verdict import CheckedSolution


def measurements(result: CheckedSolution) -> Iterator[Html]:
    solution = result.solution
    if not solution.derived.measurement:
        return
    if solution.standard_error:
        yield table(wording.estimate_rows(result), *wording.ESTIMATE_HEADINGS, numeric=(2, 3))
        yield note("The standard errors take each measurement's sigma as known.")
    yield table(wording.measurement_rows(result), *wording.MEASUREMENT_HEADINGS, numeric=(1, 2, 3))
    yield gallery(list(_charts(solution)))


def _charts(solution: SolutionData) -> Iterator[Chart]:
    """For each component of each measurement: the data with the fit, and then the residuals."""
    histories = TimeHistories(solution)
    dense = {
        chart.title: chart
        for chart in histories.states() + histories.controls() + histories.outputs()
    }
    for name, measured in solution.derived.measurement.items():
        each, (factor, unit) = measured.in_order(), displayed(solution.unit.get(name, ""))
        times, fitted = each.curve()
        tables = each.values, fitted, each.residual
        columns = zip(*(factor * part.reshape(len(part), -1).T[:MAX_CHARTS] for part in tables))
        for k, (values, modelled, residuals) in enumerate(columns):
            label = component_name(name, each.values.shape[1:], k)
            curves = [Curve(each.times, values, "data", "dots"), Curve(times, modelled, "fit")]
            chart = histories.against_time(label, unit, curves)
            if k < len(along := dense[each.quantity].curves if each.quantity in dense else ()):
                chart = replace(chart, curves=[chart.curves[0], along[k]._replace(label="fit")])
            yield chart
            dots = Curve(each.times, residuals, style="dots")
            yield histories.against_time(f"{label}.residual", unit, [dots])
