"""`frpm check`, and the page that it prints. `api/check.py` examines the problem."""

import sys
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

from frpm.cli import flags, sources, streams
from frpm.cli.errors import CommandError, running_users_code
from frpm.cli.page import Page
from frpm.solution.wording import quantity

if TYPE_CHECKING:
    from frpm.api.check import CheckedFunction, Checkup


# A larger difference between two schemes' scaled Jacobians is flagged. Even a one-sided difference
# is good to about 1e-8, so rounding does not explain this much.
MAX_DISAGREEMENT = 1e-4


def check(
    target: flags.ProblemName, guess: flags.GuessFile = None, assignments: flags.Assignments = None
) -> None:
    """Examine a problem, its guess and its derivatives.

    The exit status is 2 if the problem is faulty or is not finite at its guess.
    """
    from frpm.api.check import check_up

    guess_path = sources.absolute(guess)
    with running_users_code():
        source = sources.read_problem(target)
        parameters = flags.read_parameters(assignments or [], source.problem)
        if sys.stderr.isatty():
            streams.status("Tracing and compiling...")
        checkup = check_up(source.problem, parameters, sources.read_guess(guess_path))
    _print_checkup(source.name, checkup)
    if checkup.not_finite:
        raise CommandError(f"at the guess, {checkup.not_finite}. Change the guess, or add a bound")


def _print_checkup(name: str, checkup: "Checkup") -> None:
    page, parameters = Page(), checkup.model.parameters
    if checkup.not_finite:
        page.text(f"{name}: NOT FINITE at the guess", "bold red")
    else:
        page.text(f"{name}: ready to solve", "bold green")
    headings = "Phase", "States", "Controls", "Path constraints", "Guessed start", "end"
    page.table(_phase_rows(checkup), *headings, numeric=range(1, 6))
    page.table(
        [
            ("Conditions on ends and integrals", str(len(checkup.model.ends.scalar_constraints))),
            ("Free parameters", ", ".join(parameters.free.shapes) or "none"),
            ("Constants", ", ".join(parameters.constants) or "none"),
        ]
    )
    page.table(((f.label, _how_it_runs(f)) for f in checkup.functions), "Function", "How it runs")
    if checkup.violations:
        lines = "".join(f"\n  {violation}" for violation in checkup.violations)
        page.text("What the guess violates (it need not be feasible)", "bold", lines)
    elif not checkup.not_finite:
        page.text("The guess violates nothing.")
    _add_scheme_comparison(page, checkup)
    page.show()


def _phase_rows(checkup: "Checkup") -> Iterator[Sequence[str]]:
    model = checkup.model
    for phase in model.phases:
        path_constraints = sum(
            len(constraint.expressions) for constraint in phase.constraints.values()
        )
        span = model.timeline.span(phase.number, checkup.guess.instants)
        counts = map(str, (phase.states.size, phase.controls.size, path_constraints))
        yield phase.name, *counts, *(quantity(time, model.problem.time_unit) for time in span)


def _how_it_runs(function: "CheckedFunction") -> str:
    if function.compiled:
        return "traced and compiled"
    return f"{'traced, not compiled' if function.traced else 'NOT TRACED'}: {function.reason}"


def _add_scheme_comparison(page: Page, checkup: "Checkup") -> None:
    """Add how far each derivative scheme's Jacobian is from that of the scheme in use."""
    disagreements, reference = checkup.disagreements, checkup.model.scheme_in_use
    rows = ((scheme, f"{worst.size:.1e}", worst.row) for scheme, worst in disagreements.items())
    page.table(rows, "Scheme", f"Jacobian against {reference}", "Largest in", numeric=range(1, 2))
    if disagreements and reference != "dual":
        page.text(f"dual and complex need a traced model; here they fall back on {reference}.")
    flagged = (worst for worst in disagreements.values() if not worst.size <= MAX_DISAGREEMENT)
    if suspects := dict.fromkeys(worst.row for worst in flagged):
        page.text(
            f"The schemes disagree in {' and '.join(suspects)}. The guess may lie on a kink or a "
            "jump, or the function may be noisy, or change fast within a scheme's step.",
            "yellow",
        )
