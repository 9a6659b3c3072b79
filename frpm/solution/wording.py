"""A result's figures as text and as rows of tables, alike on the command line and in a report."""

import math
from collections.abc import Iterator, Sequence
from decimal import Decimal

import numpy as np

from frpm.model.units import component_name, counted, displayed, instant
from frpm.solution.excursions import Excursion
from frpm.solution.fit import unit_of_estimate
from frpm.solution.trajectory import FloatOrArray
from frpm.solution.verdict import CheckedSolution

Row = Sequence[str]  # the cells of one row of a table

SENSITIVITY_HEADINGS = "Sensitivity to", "per", "Objective", "Final time"
ESTIMATE_HEADINGS = "Estimate", "Unit", "Value", "Standard error"
MEASUREMENT_HEADINGS = "Measurement", "Values", "RMS residual", "in sigmas"
MAX_COMPONENTS = 8  # a longer array is shown by its shape
# An end value below this fraction of the state's largest is shown as the zero that it stands for.
ROUNDING = 1e-12
# The significant digits of a value that is shown with its error, however large or small that is.
MIN_DIGITS, MAX_DIGITS = 3, 12
MAX_WHOLE_DIGITS = 6  # a whole part of up to so many digits is written out, with no exponent


def quantity(value: FloatOrArray, unit: str, digits: int = 6) -> str:
    """A number or an array with its unit, and radians as degrees."""
    factor, shown_unit = displayed(unit)
    if np.size(value) > MAX_COMPONENTS:
        text = f"({' x '.join(map(str, np.shape(value)))} values)"
    else:
        # Adding 0.0 turns a negative zero into a plain one.
        text = ", ".join(f"{number * factor + 0.0:.{digits}g}" for number in np.ravel(value))
        text = f"[{text}]" if np.ndim(value) else text
    return f"{text} {shown_unit}".rstrip()


def with_error(value: float, error: float, unit: str, digits: int = 6) -> str:
    """Such as "30.6255 ± 0.0002 deg", or the value to `digits` if the error is NaN.

    The error is rounded up to one digit, and the value ends at that digit's place.
    """
    factor, shown_unit = displayed(unit)
    if math.isnan(error) or not math.isfinite(value * factor):
        return quantity(value, unit, digits)
    value, error = value * factor + 0.0, error * factor
    number = f"{value:.{digits}g}"
    if 0 < error < math.inf:
        mantissa, exponent = f"{error:.6e}".split("e")
        rounded_up = Decimal(f"{math.ceil(float(mantissa))}e{exponent}")
        error = float(rounded_up)
        number = _to_place(value, rounded_up.adjusted()) if value else number
    return f"{number} ± {error:g} {shown_unit}".rstrip()


def _to_place(value: float, place: int) -> str:
    """The value with its last digit at 10**place, as far as the limits on its digits allow."""
    first = Decimal(value).adjusted()  # the place of its first digit
    place = min(max(place, first + 1 - MAX_DIGITS), first + 1 - MIN_DIGITS)
    if first < MAX_WHOLE_DIGITS:
        place = min(place, 0)
    rounded = Decimal(f"{value:.{first - place}e}")  # which may carry into a new first digit
    return f"{float(rounded):#.{rounded.adjusted() + 1 - place}g}".rstrip(".")


def _time(value: float, unit: str) -> str:
    """A time to five digits, or to a tenth of its unit if that takes more."""
    return quantity(value, unit, max(5, len(f"{abs(value):.0f}") + 1))


def time_rows(result: CheckedSolution) -> Iterator[Row]:
    """The final time, after the initial time unless that is zero."""
    solution, unit = result.solution, result.solution.record.time_unit
    if solution.initial_time:
        yield "Initial time", _time(solution.initial_time, unit)
    yield "Final time", _time(solution.final_time, unit)


def phase_headings(result: CheckedSolution) -> Row:
    return "Phase", "Start", "End", "Duration", "Steps" if result.method == "shooting" else "Nodes"


def phase_rows(result: CheckedSolution) -> Iterator[Row]:
    unit = result.solution.record.time_unit
    for name, phase in result.solution.phase.items():
        times = phase.initial_time, phase.final_time, phase.final_time - phase.initial_time
        size = len(phase.degrees) if result.method == "shooting" else phase.degrees.sum()
        yield name, *(_time(time, unit) for time in times), str(size)


def state_rows(result: CheckedSolution) -> Iterator[Row]:
    """For each component of a state: its name, unit, initial and final value, and any errors.

    The initial value is from the first phase that has the state. The final value is from the last,
    after any jump. The errors are the mean and the largest of the independent propagation.
    """
    solution = result.solution
    errors = {} if result.verification is None else result.verification.propagation_error
    for name in solution.state:
        factor, unit = displayed(solution.unit[name])
        by_phase = [phase.state[name] for phase in solution.phase.values() if name in phase.state]
        initial = by_phase[0][0]
        final = np.asarray(solution.final_state.get(name, by_phase[-1][-1]))
        noise = ROUNDING * max(np.abs(v).max(where=np.isfinite(v), initial=0) for v in by_phase)
        ends = [
            [f"{0 if abs(v) < noise else v * factor + 0.0:.6g}" for v in np.ravel(end)]
            for end in (initial, final)
        ]
        error = errors.get(name)
        error_cells = [f"{size * factor:.2g}" for size in (error.mean, error.max)] if error else []
        for k in range(max(map(len, ends))):
            values = (end[k] if k < len(end) else "" for end in ends)
            yield component_name(name, final.shape, k), unit, *values, *error_cells
            error_cells = []  # the error covers all the components, so only the first shows it


def sensitivity_rows(result: CheckedSolution) -> Iterator[Row]:
    """The derivatives of the objective and the final time, for each sensitivity computed so far."""
    solution, record = result.solution, result.solution.record
    for name, sensitivity in solution.sensitivities.items():
        factor, unit = displayed(solution.unit[name])
        objective = quantity(sensitivity.objective / factor, record.objective_unit, 5)
        final_time = quantity(sensitivity.final_time / factor, record.time_unit, 5)
        yield name, unit, objective, final_time


def estimate_rows(result: CheckedSolution) -> Iterator[Row]:
    """Each component of a fit's estimates, with its standard error."""
    solution, estimates = result.solution, result.solution.derived.estimates
    for name, values in estimates.value.items() if estimates else ():
        factor, unit = displayed(unit_of_estimate(name, solution.unit))
        errors = factor * np.ravel(solution.standard_error[name])
        for k, (value, error) in enumerate(zip(factor * np.ravel(values), errors)):
            words = {"inf": "undetermined", "nan": "on a bound"}.get(text := f"{error:.3g}", text)
            yield component_name(name, np.shape(values), k), unit, f"{value + 0.0:.7g}", words


def measurement_rows(result: CheckedSolution) -> Iterator[Row]:
    """How many values each measurement has, and the root mean square of their residuals."""
    for name, each in result.solution.derived.measurement.items():
        residuals = each.residual[~np.isnan(each.values)]
        size = quantity(np.sqrt(np.mean(residuals**2)), result.solution.unit.get(name, ""), 3)
        yield name, str(len(residuals)), size, f"{np.sqrt(each.misfit.mean()):.3g}"


def limits_exceeded(
    result: CheckedSolution, excursions: Sequence[Excursion]
) -> tuple[str, list[str]]:
    """A title for these excursions, and a line for each."""
    has_phases = len(result.solution.phase) > 1
    lines = [
        _excursion_line(found) + (f", in phase {found.phase!r}" if has_phases else "")
        for found in excursions
    ]
    where = {"collocation": " between the nodes", "shooting": " between their points"}
    return f"Limits exceeded{where.get(result.method, '')}", lines


def _excursion_line(excursion: Excursion) -> str:
    """The peak and its limit, with enough digits to show their difference to two figures."""
    value, limit, unit = excursion.value, excursion.limit, excursion.unit
    if not np.isfinite(value):
        return f"{excursion.name} is not finite at t = {instant(excursion.time)}"
    sizes = displayed(unit)[0] * np.array([max(abs(value), abs(limit)), excursion.violation])
    value_exponent, violation_exponent = np.floor(np.log10(sizes))
    digits = max(4, int(value_exponent - violation_exponent) + 2)
    return (
        f"{excursion.name} {'peaks at' if value > limit else 'dips to'} "
        f"{quantity(value, unit, digits)} at t = {instant(excursion.time)}, against its limit of "
        f"{quantity(limit, unit, digits)}"
    )


def effort_rows(result: CheckedSolution) -> Iterator[Row]:
    """The discretization with its error, and the solver with its iterations and time."""
    solution = result.solution
    error = f", relative error {solution.mesh_error:.1e}" if solution.converged else ""
    if result.method == "shooting":
        yield "Shooting", f"{_shooting_scheme(result)}{error}"
    else:
        segments = sum(len(phase.degrees) for phase in solution.phase.values())
        yield "Mesh", f"{counted(solution.nodes, 'node')} in {counted(segments, 'segment')}{error}"
    work = f"{counted(solution.iterations, 'iteration')} in {solution.solve_seconds:.2f} s"
    yield "Solver", f"{solution.solver} with {solution.deriv} derivatives, {work}"


def _shooting_scheme(result: CheckedSolution) -> str:
    """Such as "linear controls on 9 knots, 40 steps of rk4 in 4 segments"."""
    settings, phases = result.solution.settings, result.solution.phase
    steps = sum(len(phase.degrees) for phase in phases.values())
    segments = sum(len(breaks) - 1 for breaks in settings["segments"].values())
    integration = f"{counted(steps, 'step')} of {settings['integrator']}"
    if segments > len(phases):
        integration += f" in {segments} segments"
    controlled = [name for name, phase in phases.items() if phase.control]
    if not controlled:
        return integration
    kinds = " and ".join(dict.fromkeys(settings["interpolation"][name] for name in controlled))
    knots = sum(len(settings["knots"][name]) for name in controlled)
    return f"{kinds} controls on {knots} knots, {integration}"
