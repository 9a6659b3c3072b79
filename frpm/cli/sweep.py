"""`frpm sweep`."""

from typing import TYPE_CHECKING, Any

import frpm
from frpm.cli import cases, flags, sources
from frpm.cli.flags import SolveFlags, with_solve_flags
from frpm.model.problem import Problem

if TYPE_CHECKING:
    from frpm.sweeps.database import Database


@with_solve_flags
def sweep(
    target: flags.ProblemName,
    out: cases.Out,
    vary: cases.Vary = None,
    samples: cases.Samples = None,
    seed: cases.Seed = None,
    case_file: cases.CaseFile = None,
    decimal: cases.Decimal = None,
    workers: flags.Workers = None,
    scheduler: flags.Scheduler = None,
    assignments: flags.Assignments = None,
    *,
    solve_flags: SolveFlags,
    json: flags.Json = False,
    quiet: flags.Quiet = False,
) -> None:
    """Solve a problem for many values of its parameters, into one database.

    The same command again resumes. Limits on iterations and time hold for each case. The exit
    status is 0 if every case converged, 1 if some did not, and 2 for bad input or a full disk.
    """
    options, guess_path = solve_flags.options(), sources.absolute(solve_flags.guess)

    def run(source: sources.ProblemSource, problem: Problem, **shared: Any) -> "Database":
        return frpm.sweep(
            problem, cases.read_vary(vary or [], problem.parameters), samples=samples, seed=seed,
            decimal=decimal, workers=workers, scheduler=scheduler,
            parameters=flags.read_parameters(assignments or [], problem),
            guess=sources.read_guess(guess_path), **shared, **options,
        )  # fmt: skip

    cases.run_cases(run, target, out, vary, case_file, json, quiet)
