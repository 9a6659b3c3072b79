"""The summary of a solve, for a person."""

from collections.abc import Iterator, Sequence

import numpy as np

from frpm.cli.outcome import Outcome
from frpm.cli.page import Page, quantity
from frpm.model.declarations import Free
from frpm.model.problem import Problem
from frpm.model.units import component_name, counted, displayed
from frpm.results.excursions import Excursion

Row = Sequence[str]
# An end value below this share of the state's largest is what rounding left of a zero.
ROUNDING = 1e-12


def show_summary(outcome: Outcome, problem: Problem, changed: Sequence[str]) -> None:
    """`changed` names the parameters that were set for this solve."""
    page, solution = Page(), outcome.solution
    verdict, colour = _verdict(outcome)
    page.text(f"{outcome.name}: {verdict}", f"bold {colour}", f"\n{outcome.message}")
    page.table(_headlines(outcome, problem, changed))
    if len(solution.phase) > 1:
        size = "Steps" if outcome.method == "shooting" else "Nodes"
        page.table(_phases(outcome), "Phase", "Start", "End", "Duration", size, numeric=range(1, 5))
    headings = ["State", "Unit", "Initial", "Final"]
    if outcome.flight is not None and outcome.flight.propagation_error:
        headings += ["Flight error, mean", "largest"]
    page.table(_states(outcome), *headings, numeric=range(2, 6))
    if passed := outcome.limits_passed:
        several = len(solution.phase) > 1
        lines = (f"\n  {_passing(e)}" + f", in phase {e.phase!r}" * several for e in passed)
        places = "their points" if outcome.method == "shooting" else "the nodes"
        page.text(f"Limits passed between {places}", "bold", "".join(lines))
    page.table(_effort(outcome))
    page.show()


def _verdict(outcome: Outcome) -> tuple[str, str]:
    if not outcome.solution.converged:
        return f"NOT CONVERGED ({outcome.solution.status}); the last iterate follows", "red"
    if not outcome.verified:
        return "converged, but NOT VERIFIED", "yellow"
    return "converged, not flown" if outcome.flight is None else "converged and verified", "green"


def _headlines(outcome: Outcome, problem: Problem, changed: Sequence[str]) -> Iterator[Row]:
    solution, record = outcome.solution, outcome.solution._record
    aim = "maximized" if record.maximize else "minimized"
    yield "Objective", f"{quantity(solution.objective, record.objective_unit)} ({aim})"
    if solution.initial_time:
        yield "Initial time", _time(solution.initial_time, record.time_unit)
    yield "Final time", _time(solution.final_time, record.time_unit)
    for name, declared in problem.parameters.items():
        if name in changed or isinstance(declared, Free):
            value = quantity(solution.parameter[name], solution.unit[name])
            yield name, f"{value} ({'set' if name in changed else 'free'})"


def _time(value: float, unit: str) -> str:
    """Five digits, and more if it takes them to reach the tenths."""
    return quantity(value, unit, max(5, len(f"{abs(value):.0f}") + 1))


def _phases(outcome: Outcome) -> Iterator[Row]:
    unit = outcome.solution._record.time_unit
    for name, phase in outcome.solution.phase.items():
        times = phase.initial_time, phase.final_time, phase.final_time - phase.initial_time
        size = len(phase.degrees) if outcome.method == "shooting" else phase.degrees.sum()
        yield name, *(_time(time, unit) for time in times), str(size)


def _states(outcome: Outcome) -> Iterator[Row]:
    """From the first phase that has a state to the last, and any jump after that."""
    solution = outcome.solution
    errors = {} if outcome.flight is None else outcome.flight.propagation_error
    for name in solution.state:
        factor, unit = displayed(solution.unit[name])
        courses = [phase.state[name] for phase in solution.phase.values() if name in phase.state]
        last = np.asarray(solution.final_state.get(name, courses[-1][-1]))
        noise = ROUNDING * max(np.abs(course).max() for course in courses)
        ends = [
            [f"{0 if abs(v) < noise else v * factor + 0.0:.6g}" for v in np.ravel(end)]
            for end in (courses[0][0], last)
        ]
        error = errors.get(name)
        flown = [f"{size * factor:.2g}" for size in (error.mean, error.max)] if error else []
        for k in range(max(map(len, ends))):
            values = (end[k] if k < len(end) else "" for end in ends)
            # The flight's error is over all the components, so it stands by the first.
            yield component_name(name, last.shape, k), unit, *values, *(flown if k == 0 else [])


def _passing(excursion: Excursion) -> str:
    """With just the digits that it takes to show the excess to two figures."""
    value, limit, unit = excursion.value, excursion.limit, excursion.unit
    if not np.isfinite(value):
        return f"{excursion.name} is not finite at t = {excursion.time:.6g}"
    sizes = displayed(unit)[0] * np.array([max(abs(value), abs(limit)), excursion.violation])
    places = np.floor(np.log10(sizes))
    digits = max(4, int(places[0] - places[1]) + 2)
    return (
        f"{excursion.name} {'peaks at' if value > limit else 'dips to'} "
        f"{quantity(value, unit, digits)} at t = {excursion.time:.6g}, against its limit of "
        f"{quantity(limit, unit, digits)}"
    )


def _shooting(outcome: Outcome) -> str:
    settings, phases = outcome.solution.settings, outcome.solution.phase
    steered = [name for name, phase in phases.items() if phase.control]
    segments = sum(len(breaks) - 1 for breaks in settings["segments"].values())
    steps = sum(len(phase.degrees) for phase in phases.values())
    parts = [f"{counted(steps, 'step')} of {settings['integrator']}"]
    if segments > len(phases):
        parts[0] += f" in {segments} segments"
    if steered:
        kinds = " and ".join(dict.fromkeys(settings["interpolation"][name] for name in steered))
        knots = sum(len(settings["knots"][name]) for name in steered)
        parts.insert(0, f"{kinds} controls on {knots} knots")
    return ", ".join(parts)


def _effort(outcome: Outcome) -> Iterator[Row]:
    solution = outcome.solution
    segments = sum(len(phase.degrees) for phase in solution.phase.values())
    error = f", relative error {solution.mesh_error:.1e}" * solution.converged
    if outcome.method == "shooting":
        yield "Shooting", f"{_shooting(outcome)}{error}"
    else:
        yield "Mesh", f"{counted(solution.nodes, 'node')} in {counted(segments, 'segment')}{error}"
    yield (
        "Solver",
        f"{solution.solver} with {solution.deriv} derivatives, "
        f"{counted(solution.iterations, 'iteration')} in {solution.solve_seconds:.2f} s",
    )
