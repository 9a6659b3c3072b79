"""What the calls share: from a user's problem, parameters and guess to a model and its start."""

import os
import warnings
from collections.abc import Mapping
from typing import Any

from frpm.arguments import mapping
from frpm.autodiff.tracing.branches import TracingWarning
from frpm.correction.result import CorrectionData
from frpm.errors import ProblemError, depth_of_the_user
from frpm.model.guesses import Guess
from frpm.model.model import Model
from frpm.model.numeric_problem import NumericProblem, numeric_problem
from frpm.model.parameters import ParameterValues
from frpm.model.problem import Problem, check_problem
from frpm.solution.data import SolutionData
from frpm.solution.record import SIMULATED
from frpm.solution.trajectory import Trajectory
from frpm.strategy.guesses import as_guess, with_its_resolution
from frpm.strategy.options import SolveOptions

# A guess as the user may give it. A dict holds, by name, whatever a declaration's `guess` takes.
GuessInput = SolutionData | CorrectionData | Mapping[str, Any] | str | os.PathLike[str] | None


class GuessOptions(SolveOptions, total=False):
    """The options of `frpm.solve` with its guess, as a sweep or a search passes them on."""

    guess: GuessInput


def opened_guess(guess: Any, problem: Problem, parameters: ParameterValues | None) -> Any:
    """The guess with a file read, or a correction replaced by its trajectory."""
    if isinstance(guess, CorrectionData):
        return guess.propagation()
    if not isinstance(guess, str | os.PathLike):
        return guess
    from frpm.files.guess_file import read_guess_file

    check_problem(problem)
    return read_guess_file(guess, problem, mapping(parameters, "parameters"))


def read_problem(
    problem: Problem, parameters: ParameterValues | None, guess: GuessInput
) -> tuple[NumericProblem, Guess | Trajectory]:
    """The problem in numbers, and the start: a converged solution's trajectory, or else a guess."""
    check_problem(problem)
    values, guess = mapping(parameters, "parameters"), opened_guess(guess, problem, parameters)
    if isinstance(guess, SolutionData):
        numeric = numeric_problem(problem, values)
        if guess.status == SIMULATED:
            return numeric, with_its_resolution(numeric, guess.trajectory)
        # The multipliers of a solve that failed would only mislead.
        return numeric, guess.trajectory if guess.converged else as_guess(numeric, guess.trajectory)
    if guess is not None and not hasattr(guess, "keys"):
        raise ProblemError(
            f"guess must be a solution, a file's path or a dict by name, not {type(guess).__name__}"
        )
    numeric = numeric_problem(problem, values, mapping(guess, "guess"))
    return numeric, numeric.guess


def build_model(numeric: NumericProblem, scheme: str, start: Guess | Trajectory) -> Model:
    """Trace the model near its start, and warn of any function that cannot be traced."""
    model = Model.of(numeric, scheme, as_guess(numeric, start))
    if model.untraced:
        (label, reason), *others = model.untraced.items()
        also = f" (nor could {', '.join(name for name, _ in others)})" if others else ""
        instead = ""
        if scheme == "complex" and model.scheme_in_use != scheme:
            instead = (
                ". Such code can drop the imaginary part and give a derivative of zero, so "
                f"{model.scheme_in_use} takes the place of the complex step"
            )
        warnings.warn(
            f"{label} could not be traced{also}, so it is differenced in Python, which is slower "
            f"and not exact. {reason}. For the fast path, write that step with NumPy functions "
            f"of real numbers, or use frpm.Table for tabulated data{instead}",
            TracingWarning,
            stacklevel=depth_of_the_user(),
        )
    return model
