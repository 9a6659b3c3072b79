"""The sections on how well a result was computed: its checks, mesh, iterations and Jacobian."""

import base64
import struct
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from frpm.model.units import displayed
from frpm.report.chart import COLOURS, Chart, Curve, gallery, legend_entry
from frpm.report.markup import Html, note, table, tag
from frpm.report.time_histories import PhaseSeries, TimeHistories, with_gaps
from frpm.solution.assessment import CHECKS, Check
from frpm.solution.data import SolutionData
from frpm.solution.verdict import CORRECTION, SIMULATION, CheckedSolution
from frpm.solution.verification import WRONG_RESTARTED, WRONG_STATE, Verification
from frpm.solution.wording import Row, quantity

BAR_DECADES = 12  # an error's bar is empty at a relative error of 1e-12, and full at 1
PATTERN_PIXELS = 480  # along the longer side of the Jacobian's picture
# The legend for each key of `Sparsity.entries`.
PART_NAMES = {
    "pseudospectral": "Differentiation matrix",
    "dynamics": "Dynamics and constraints",
    "time": "Free times",
    "shooting": "Entries",
}


def checks(result: CheckedSolution) -> Iterator[Html]:
    """The tests that an optimum was put to, each with its figure, its limit and its outcome."""
    if made := result.solution.record.checks:
        yield note("Each figure and its limit are relative to the sizes of the solution.")
        headings = "Check", "What it measures", "Figure", "Limit", "Outcome"
        yield table(map(_check_row, made), *headings, numeric=(2, 3))


def _check_row(check: Check) -> Row:
    if check.limit == np.inf:
        limit, outcome = "none", "for information"
    else:
        limit = f"{check.limit:.1e}"
        outcome = "passed" if check.passed else tag("b", "failed", class_="failed")
    title = check.name.replace("_", " ").capitalize()
    # A file of a later release may have a check that this one does not know.
    return title, CHECKS.get(check.name, ""), f"{check.value:.1e}", limit, outcome


def propagation_error(result: CheckedSolution) -> Iterator[Html]:
    """Each state's error in the independent propagation, as a table and along time."""
    verification = result.verification
    if verification is None:
        if result.solution.model is not None:
            yield note("This solution was not propagated.")
        else:
            yield note(
                "No independent propagation was saved with this solution. Call verify() before "
                "save() to keep one."
            )
        return
    if not verification.propagation_error:
        yield note(verification.message)
        return
    allowed = WRONG_RESTARTED if verification.restarted else WRONG_STATE
    text = (
        "The distance at the nodes between the solution and an independent propagation of its "
        "controls; for a vector, that of the worst component. The mark on each bar, whose scale "
        f"is logarithmic, is where the check fails: at {allowed:.1%} of the state's size."
    )
    if verification.restarted:
        text += " The propagation was restarted in legs, whose errors are added up."
    yield note(text)
    headings = "State", "Unit", "Mean", "Largest", "Relative", ""
    yield table(_error_rows(result.solution, verification, allowed), *headings, numeric=(2, 3, 4))
    charts = gallery(list(_error_charts(result.solution, verification)))
    yield charts or note("This file keeps these figures, but not the error along time.")


def _error_rows(
    solution: SolutionData, verification: Verification, allowed: float
) -> Iterator[Row]:
    for name, error in verification.propagation_error.items():
        factor, unit = displayed(solution.unit.get(name, ""))
        kind = "within" if error.relative <= allowed else "beyond"
        filled = tag("span", class_=kind, style=f"width:{_bar_length(error.relative)}")
        mark = tag("span", class_="mark", style=f"left:{_bar_length(allowed)}")
        sizes = (f"{factor * size:.2g}" for size in (error.mean, error.max))
        yield name, unit, *sizes, f"{error.relative:.1e}", tag("div", filled, mark, class_="bar")


def _bar_length(relative_error: float) -> str:
    """As a percentage, on a logarithmic scale."""
    length = np.clip(1 + np.log10(relative_error) / BAR_DECADES, 0.01, 1)
    return f"{np.nan_to_num(length, nan=1):.0%}"


def _error_charts(solution: SolutionData, verification: Verification) -> Iterator[Chart]:
    histories = TimeHistories(solution)
    for name, errors in verification.error_history.items():
        phases = [
            phase
            for phase in solution.trajectory.phases
            if name in phase.state or f"{name}.rate" in phase.rate
        ]
        by_phase = np.split(errors, np.cumsum([phase.grid.node_count for phase in phases]))
        series = [PhaseSeries(p, p.point_times()[1:], own) for p, own in zip(phases, by_phase)]
        factor, unit = displayed(solution.unit.get(name, ""))
        chart = histories.chart(f"Error in {name}", unit, series, factor)
        yield replace(chart, log=all(part.values.any() for part in series))


def mesh(result: CheckedSolution) -> Iterator[Html]:
    """The segments and nodes of collocation, or an integrator's steps, with any knots."""
    solution, histories = result.solution, TimeHistories(result.solution)
    phases, (factor, unit) = solution.trajectory.phases, displayed(solution.record.time_unit)

    def intervals(times: np.ndarray) -> np.ndarray:
        return factor * np.abs(np.diff(times))

    def chart_of_lengths(title: str, edges: list[np.ndarray]) -> Chart:
        return histories.against_time(title, unit, [_bars(edges, list(map(intervals, edges)))])

    breaks = [phase.times(phase.grid.breaks) for phase in phases]
    if result.method == "collocation" and not _is_polished(result):
        degrees = _bars(breaks, [phase.grid.degrees for phase in phases])
        points = [phase.point_times() for phase in phases]
        middles = with_gaps((times[1:] + times[:-1]) / 2 for times in points)
        spacing = Curve(middles, with_gaps(map(intervals, points)), style="dots")
        charts = [
            replace(histories.against_time("Nodes in each segment", "", [degrees]), whole_y=True),
            replace(histories.against_time("Spacing of the nodes", unit, [spacing]), log=True),
        ]
    else:
        yield note("This result comes from an integrator, and is kept as polynomials in steps.")
        charts = [chart_of_lengths("Length of each step", breaks)]
    if result.method == "shooting" and not _is_polished(result):
        titles = {"knots": "Spacing of the knots", "segments": "Length of each shooting segment"}
        for setting, title in titles.items():
            tau = solution.settings[setting]
            shown = [phase for phase in phases if phase.control or setting == "segments"]
            if edges := [phase.times(np.array(tau[phase.name])) for phase in shown]:
                charts.append(chart_of_lengths(title, edges))
    yield gallery(charts)


def _bars(edges: list[np.ndarray], heights: list[np.ndarray]) -> Curve:
    """The outline of a bar between each two neighbouring edges. Both lists are by phase."""
    x = with_gaps(np.repeat(times, 3)[1:-1] for times in edges)
    y = with_gaps(np.r_[0, np.column_stack([h, h, np.zeros(len(h))]).ravel()] for h in heights)
    return Curve(x, y, style="area")


def convergence(result: CheckedSolution) -> Iterator[Html]:
    """Charts of the iterates, and a table of the solver's runs."""
    record = result.solution.record
    if record.iterates:
        runs, objective, infeasibility, optimality = np.array(record.iterates, dtype=float).T
        # A run starts where the last ended, so its first iterate is no further iteration.
        starts = np.flatnonzero(np.diff(runs)) + 1
        iterations = np.r_[0, np.cumsum(np.diff(runs) == 0)].astype(float)
        x, dividers = with_gaps(np.split(iterations, starts)), iterations[starts].tolist()

        def chart(title: str, unit: str, values: np.ndarray, log: bool) -> Chart:
            curves = [Curve(x, with_gaps(np.split(values, starts)))]
            return Chart(title, unit, "iteration", curves, dividers=dividers, log=log, whole_x=True)

        text = (
            "A grey line marks each new run of a solver. Optimality has gaps where the solver "
            "was restoring feasibility."
        )
        yield note(f"{text} Polishing is not drawn." if _is_polished(result) else text)
        factor, unit = displayed(record.objective_unit)
        yield gallery(
            [
                chart("Objective", unit, factor * objective, log=False),
                chart("Infeasibility", "scaled", infeasibility, log=True),
                chart("Optimality", "scaled", optimality, log=True),
            ]
        )
    else:
        yield _note_of_absence(result, "history of iterates")
    size = "Knots" if result.method == "shooting" else "Nodes"
    headings = "Run", "Solver", "Status", size, "Segments", "Iterations", "Objective", "Error"
    yield table(_run_rows(result.solution), *headings, "", numeric=range(3, 8))


def _run_rows(solution: SolutionData) -> Iterator[Row]:
    for number, step in enumerate(solution.history, start=1):
        counts = map(str, (step.nodes, step.segments, step.iterations))
        objective = quantity(step.objective, solution.record.objective_unit, 10)
        error = "" if np.isnan(step.mesh_error) else f"{step.mesh_error:.1e}"
        yield str(number), step.solver, step.status, *counts, objective, error, step.note


def sparsity(result: CheckedSolution) -> Iterator[Html]:
    """A picture of the constraint Jacobian, with a colour for each of its parts."""
    if (pattern := result.solution.record.sparsity) is None:
        yield _note_of_absence(result, "pattern of a Jacobian")
        return
    if not pattern.cells.size:
        yield note("The program has no constraints but bounds, so its Jacobian is empty.")
        return
    (constraints, variables), entries = pattern.shape, sum(pattern.entries.values())
    text = (
        f"{constraints:,} constraints down, {variables:,} variables across: {entries:,} entries, "
        f"or {100 * entries / (constraints * variables):.3g}% of the matrix."
    )
    if pattern.cells.shape != pattern.shape:
        text += " A cell stands for several rows and columns."
    if _is_polished(result):
        text += " It is that of the solve before polishing."
    yield note(text)
    # A cell takes the colour of its highest bit. Later parts are thinner, so they lie on top.
    last_part = np.frexp(pattern.cells)[1]
    data = base64.b64encode(_png(last_part, COLOURS)).decode()
    # No side has fewer pixels than cells, or a thin column could vanish.
    height, width = (
        max(PATTERN_PIXELS * size // max(pattern.shape), PATTERN_PIXELS // 4, cells)
        for size, cells in zip(pattern.shape, pattern.cells.shape)
    )
    image = tag(
        "img",
        src=f"data:image/png;base64,{data}",
        alt="Where the Jacobian has entries",
        style=f"aspect-ratio:{width}/{height};max-width:{width}px",
    )
    legend = (
        legend_entry(f"{PART_NAMES.get(part, part)}: {count:,}", colour)
        for (part, count), colour in zip(pattern.entries.items(), COLOURS)
        if count
    )
    yield tag("div", image, tag("div", *legend, class_="keys"), class_="pattern")


def _png(indices: np.ndarray, colours: Sequence[str]) -> bytes:
    """An image with a palette, in which index 0 is transparent and `colours` follow it."""

    def chunk(kind: bytes, data: bytes) -> bytes:
        return struct.pack(f">I4s{len(data)}sI", len(data), kind, data, zlib.crc32(kind + data))

    height, width = indices.shape
    lines = np.pad(indices.astype(np.uint8), ((0, 0), (1, 0)))  # each starts with "no filter"
    chunks = {
        b"IHDR": struct.pack(">IIBBBBB", width, height, 8, 3, 0, 0, 0),  # 8 bits, with a palette
        b"PLTE": bytes(3) + b"".join(bytes.fromhex(colour[1:]) for colour in colours),
        b"tRNS": bytes(1),
        b"IDAT": zlib.compress(lines.tobytes()),
        b"IEND": b"",
    }
    return b"\x89PNG\r\n\x1a\n" + b"".join(chunk(*item) for item in chunks.items())


def _is_polished(result: CheckedSolution) -> bool:
    return any(step.solver == "polish" for step in result.solution.history)


def _note_of_absence(result: CheckedSolution, what: str) -> Html:
    if result.method in (SIMULATION, CORRECTION):
        return note(f"The trajectory of a {result.method} has no {what}.")
    return note(f"No {what} was kept with this solution.")
