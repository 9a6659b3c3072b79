"""Find what the command line names: a built-in problem, a problem's file, or a guess."""

import os
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, overload

from frpm import problems
from frpm.cli.errors import CommandError
from frpm.errors import unknown_name
from frpm.model.problem import Problem
from frpm.problems import boundary_value
from frpm.solution.data import SolutionData
from frpm.textio.files import is_hdf5

if TYPE_CHECKING:
    from frpm.api.solution import Correction

# A problem's file runs as this module. It is not "__main__", so the file's own script is skipped.
MODULE_NAME = "__problem__"


@dataclass(frozen=True)
class ProblemSource:
    """A problem, and where it came from. The last two fields serve `correct` and `follow`."""

    name: str
    problem: Problem
    file: Path | None = None  # None for a built-in problem
    measure: Callable[["Correction"], object] | None = None  # gives figures to report, by name
    plot_options: Mapping[str, str] = field(default_factory=dict)  # for `Family.plot`


@overload
def absolute(path: str) -> Path: ...
@overload
def absolute(path: str | None) -> Path | None: ...
def absolute(path: str | None) -> Path | None:
    """An absolute path. Take it before the user's code runs, which may change the folder."""
    return None if path is None else Path(os.path.expanduser(path)).absolute()


def read_problem(target: str) -> ProblemSource:
    """The built-in problem of this name, or else the `problem` that this file defines."""
    if target in problems.names():
        return ProblemSource(target, problems.get(target))
    path = absolute(target)
    if path.is_file():
        problem = _problem_in(_run_file(path, target), target)
        return ProblemSource(problem.name or path.stem, problem, path)
    if _looks_like_a_path(target):
        reason = "it is a folder" if path.is_dir() else "there is no such file"
        raise CommandError(f"cannot read {target}: {reason}")
    if os.path.isfile(f"{path}.py"):
        raise CommandError(
            f"there is no built-in problem named {target!r}; did you mean {target}.py?"
        )
    if target in boundary_value.names():
        raise CommandError(
            f"{target} is a boundary value problem; solve it with: frpm correct {target}"
        )
    raise CommandError(unknown_name(target, "built-in problem", problems.names()))


def read_boundary_value_problem(target: str) -> ProblemSource:
    """As `read_problem`, with the built-in boundary value problems, and a file's `measure`."""
    if target in boundary_value.names():
        return ProblemSource(
            target,
            boundary_value.get(target),
            measure=boundary_value.measure_of(target),
            plot_options=boundary_value.VIEWS[target],
        )
    is_file = os.path.isfile(target) or os.path.isfile(f"{target}.py")
    if not (is_file or _looks_like_a_path(target) or target in problems.names()):
        raise CommandError(
            unknown_name(target, "built-in boundary value problem", boundary_value.names())
        )
    source = read_problem(target)
    measure = getattr(sys.modules[MODULE_NAME], "measure", None) if source.file else None
    return replace(source, measure=measure) if callable(measure) else source


def _looks_like_a_path(target: str) -> bool:
    return target.endswith(".py") or os.sep in target


def _run_file(path: Path, as_typed: str) -> ModuleType:
    """Run a problem's file as a module, which can import the modules beside it."""
    try:
        text = path.read_bytes()
    except OSError as error:
        raise CommandError(f"cannot read {as_typed}: {error.strerror}") from None
    if b"\0" in text:
        raise CommandError(
            f"{as_typed} is not Python source; a saved solution goes with --guess, or with "
            "frpm show"
        )
    code = compile(text, str(path), "exec", dont_inherit=True)
    module = sys.modules[MODULE_NAME] = ModuleType(MODULE_NAME)  # dataclasses look it up there
    module.__file__ = str(path)
    folder, arguments = str(path.resolve().parent), sys.argv
    sys.path.insert(0, folder)
    sys.argv = [str(path)]
    try:
        exec(code, vars(module))
    finally:
        # The folder moves to the end, or its profile.py would hide a module that the solver needs.
        sys.path[:] = [*(entry for entry in sys.path if entry != folder), folder]
        sys.argv = arguments
    return module


def _problem_in(module: ModuleType, as_typed: str) -> Problem:
    defined = vars(module)
    if isinstance(problem := defined.get("problem"), Problem):
        return problem
    if "problem" in defined:
        raise CommandError(
            f"`problem` in {as_typed} must be a frpm.Problem, not {type(problem).__name__}"
        )
    other = next((name for name, value in defined.items() if isinstance(value, Problem)), None)
    advice = f"problem = {other or 'frpm.Problem(...)'}"
    raise CommandError(f"{as_typed} defines no `problem`; write `{advice}` at its top level")


def read_guess(path: Path | None) -> SolutionData | Path | None:
    """A saved solution. A CSV stays a path, as only its problem can tell what its columns are."""
    if path is None or not is_hdf5(path):
        return path
    from frpm.files.guess_file import read_saved_guess

    return read_saved_guess(path)
