"""The head of a report: how far the result can be trusted, and its key figures."""

from collections.abc import Iterator
from typing import NamedTuple

from frpm.model.units import counted
from frpm.report.markup import Html, tag
from frpm.solution.assessment import OPTIMALITY_FAULTS
from frpm.solution.verdict import CORRECTION, SIMULATION, CheckedSolution, Grade, Reasons
from frpm.solution.wording import Row, effort_rows, limits_exceeded, time_rows, with_error

# The backgrounds of the banner. Its text is white, so it is legible in any theme.
GRADE_COLOURS: dict[Grade, str] = {
    "good": "#18794e",
    "open": "#4a6080",
    "doubtful": "#a85d00",
    "bad": "#c42b2f",
}
MAX_LIMITS_LISTED = 12  # the worst so many of those that are exceeded


class VerdictCheck(NamedTuple):
    """One of the checks behind the verdict, as the banner lists it."""

    question: str
    passed: bool | None  # None if it was not made
    answer: str

    def __str__(self) -> str:
        mark = {True: "\N{CHECK MARK}", False: "\N{BALLOT X}", None: "\N{EN DASH}"}[self.passed]
        return f"{mark}\N{NO-BREAK SPACE}{self.question}: {self.answer}"


def headline(result: CheckedSolution) -> str:
    words = result.verdict[0]
    return words[0].upper() + words[1:]


def checks(result: CheckedSolution) -> Iterator[VerdictCheck]:
    """Convergence, accuracy between the nodes, and the propagation, as far as they apply."""
    solution, verification = result.solution, result.verification
    if result.method != SIMULATION:
        yield VerdictCheck("Converged", result.converged, "yes" if result.converged else "no")
    if result.method not in (SIMULATION, CORRECTION):
        question = f"Holds between the {'knots' if result.method == 'shooting' else 'nodes'}"
        faults = {found.kind for found in solution.findings if found.is_fault}
        if result.converged and faults and faults <= OPTIMALITY_FAULTS:
            yield VerdictCheck("Optimal", False, "in doubt")
        elif result.converged:
            yield VerdictCheck(question, solution.verified, "yes" if solution.verified else "no")
        else:
            yield VerdictCheck(question, None, "not checked")
    if verification is None:
        yield VerdictCheck("Independent propagation", None, "not made")
    else:
        answer = "passed" if verification.passed else "failed"
        yield VerdictCheck("Independent propagation", verification.passed, answer)


def explanation(result: CheckedSolution) -> Reasons:
    """The reasons for the verdict."""
    lead, others = result.reasons
    if result.verdict[1] == "bad":
        return Reasons(lead, [*others, "What follows is the last iterate, not a solution."])
    return Reasons(lead, others)


def key_figures(result: CheckedSolution) -> Iterator[Row]:
    """Labels and values: the objective, the times, and how the result was computed."""
    solution, record = result.solution, result.solution.record
    if result.method != CORRECTION:
        aim = "maximized" if record.maximize else "minimized"
        label = f"Objective, {aim}" if result.converged else "Objective"
        yield label, with_error(record.objective, record.objective_error, record.objective_unit, 8)
    yield from time_rows(result)
    if result.method == CORRECTION:
        yield "Correction", f"{solution.solver}, residual {solution.mesh_error:.1e}"
    elif result.method == SIMULATION:
        points = counted(len(solution.time), "point")
        yield "Simulation", f"{points}, relative error {solution.mesh_error:.1e}"
    elif result.assessment.kind != "interpolation":
        yield from effort_rows(result)


def _limits_passed(result: CheckedSolution) -> Html:
    worst_first = sorted(result.limits_exceeded, key=lambda found: -found.relative)
    if not worst_first:
        return Html()
    title, lines = limits_exceeded(result, worst_first[:MAX_LIMITS_LISTED])
    if len(worst_first) > len(lines):
        lines.append(f"and {len(worst_first) - len(lines)} more")
    items = (tag("li", line) for line in lines)
    return tag("div", tag("b", title), tag("ul", *items), class_="exceeded")


def verdict_block(result: CheckedSolution) -> Html:
    """The page's header: a coloured banner, with the reasons and the key figures under it."""
    grade = result.verdict[1]
    banner = tag(
        "div",
        tag("h1", tag("small", result.name), tag("span", headline(result))),
        tag("ul", *(tag("li", str(check)) for check in checks(result))),
        class_="banner",
        style=f"background:{GRADE_COLOURS[grade]}",
    )
    figures = (tag("div", tag("dt", name), tag("dd", text)) for name, text in key_figures(result))
    lead, others = explanation(result)
    listed = tag("ul", *(tag("li", text) for text in others), class_="others") if others else ""
    details = tag("p", lead), listed, _limits_passed(result), tag("dl", *figures)
    return tag("header", banner, *details, id="verdict", data_grade=grade)
