"""The options of a solve, checked before anything is built."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias, TypedDict, TypeVar

import numpy as np

from frpm.arguments import check_function, choice, mapping, number_within, whole_number
from frpm.autodiff.schemes import scheme_named
from frpm.errors import ProblemError
from frpm.model.problem import METHODS, Problem
from frpm.solution.data import SolutionData
from frpm.solution.grid import POINTS
from frpm.solvers import SOLVERS

DEFAULT_ACCURACY = 1e-6  # the relative error at which refinement stops
DEFAULT_TOL = 1e-8  # on the scaled optimality conditions, as in IPOPT
FINEST_ACCURACY = 1e-12  # rounding in the differentiation matrix is about this large
FINEST_TOL = 1e-15  # a few units of rounding
TOL_FOR_ACCURACY = 1e-2  # tol is at most this times the accuracy, so the mesh's error dominates
SCREENING_ACCURACY = 1e-3  # enough to tell local optima apart, and to rank them
MAX_SCREENING_ITERATIONS = 1000  # a start that needs more is a slow way to another optimum

_Value = TypeVar("_Value")
ByPhase: TypeAlias = _Value | Mapping[str, _Value]  # one value for all phases, or a dict by phase
Nodes = int | Sequence[int] | np.ndarray  # in every segment, or in each
Fractions = int | Sequence[float] | np.ndarray  # a count, or fractions of the phase from 0 to 1

# The options that one method alone takes.
_OWN_OPTIONS = {
    "collocation": ("nodes", "points", "coarse_first", "independent"),
    "shooting": (
        "interpolation", "knots", "limit_points", "integrator", "integration_tol", "steps",
        "max_steps",
    ),
}  # fmt: skip


@dataclass(frozen=True)
class Progress:
    """One iterate of a solve, as a `callback` is given it.

    Attributes:
        iteration: The count of iterations so far, over all meshes.
        nodes: The nodes of the current mesh, or the knots in shooting.
        objective: The objective, in the user's units and sign.
        infeasibility: The scaled violation of the constraints, which must fall below `tol`.
        optimality: The scaled residual of the optimality conditions, which must too. It is NaN
            while the solver restores feasibility.
        seconds: The time since the solve began.

    Example:
        >>> import frpm
        >>> problem = frpm.problems.get("brachistochrone")
        >>> frpm.solve(problem, callback=lambda progress: progress.iteration > 500).status
        'optimal'
    """

    iteration: int
    nodes: int
    objective: float
    infeasibility: float
    optimality: float
    seconds: float


class SolveOptions(TypedDict, total=False):
    """The options of `frpm.solve`, as the user gives them. Its docstring describes each."""

    method: str | None
    nodes: ByPhase[Nodes] | None
    segments: ByPhase[Fractions] | None
    accuracy: float | None
    deriv: str
    solver: str
    tol: float | None
    max_iterations: int | None
    time_limit: float | None
    callback: Callable[[Progress], object] | None
    points: str | None
    coarse_first: bool
    independent: str | None
    solver_options: Mapping[str, str | float] | None
    interpolation: ByPhase[str] | None
    knots: ByPhase[Fractions] | None
    limit_points: ByPhase[Fractions] | None
    integrator: str | None
    integration_tol: float | None
    steps: int | None
    max_steps: int | None


@dataclass(frozen=True, kw_only=True)
class Options:
    """What collocation and shooting share, checked, with the defaults filled in."""

    method: str
    accuracy: float | None  # None on a mesh that the user fixed
    deriv: str
    solver: str
    tol: float
    max_iterations: int | None
    time_limit: float | None
    callback: Callable[[Progress], object] | None
    points: str | None
    coarse_first: bool
    solver_options: Mapping[str, str | float]
    given: SolveOptions  # from which each method reads its own, once the phases are known

    @property
    def first_solver(self) -> str:
        return "native" if self.solver == "auto" else self.solver

    def for_screening(self) -> "Options":
        """Those of a quick look at where another start leads. A fixed mesh stays as it is."""
        most = min(n for n in (self.max_iterations, MAX_SCREENING_ITERATIONS) if n is not None)
        accuracy = self.accuracy and max(self.accuracy, SCREENING_ACCURACY)
        return replace(self, accuracy=accuracy, max_iterations=most)

    def for_refining(self, rough: SolutionData) -> "Options":
        """Those that refine a screened solution: on its own mesh, in what is left of the limits."""
        seconds, iterations, given = self.time_limit, self.max_iterations, self.given
        if self.accuracy and self.method == "collocation":  # so `nodes` was only the starting mesh
            given = {**given, "nodes": None, "segments": None}
        return replace(
            self,
            time_limit=seconds and max(seconds - rough.solve_seconds, 0.0),
            max_iterations=iterations and iterations - rough.iterations,
            given=given,
        )

    def settings(self) -> dict[str, Any]:
        """Those that a solution records, as plain values."""
        plain = "accuracy", "deriv", "solver", "tol", "max_iterations", "time_limit"
        passed_on = {name: np.asarray(v).tolist() for name, v in self.solver_options.items()}
        return {name: getattr(self, name) for name in plain} | {"solver_options": passed_on}


def read_scheme(deriv: str) -> str:
    try:
        return scheme_named(deriv)
    except ValueError as error:
        raise ProblemError(str(error)) from None


def read_options(problem: Problem, given: SolveOptions) -> Options:
    """Check the options, and fill in the defaults. None stands for an option that is not given."""
    method, nodes, accuracy = (
        _read_method(problem, given),
        given.get("nodes"),
        given.get("accuracy"),
    )
    if method == "collocation" and nodes is None and given.get("segments") is not None:
        raise ProblemError("segments needs nodes too, the number in each segment")
    usual_tol = DEFAULT_TOL
    if nodes is None or accuracy is not None:
        accuracy = DEFAULT_ACCURACY if accuracy is None else accuracy
        accuracy = number_within(accuracy, "accuracy", FINEST_ACCURACY, 0.5)
        usual_tol = min(usual_tol, TOL_FOR_ACCURACY * accuracy)
    if (iterations := given.get("max_iterations")) is not None:
        iterations = whole_number(iterations, "max_iterations", 0)
    if (callback := given.get("callback")) is not None:
        check_function(callback, "callback")
    tol, seconds, points = given.get("tol"), given.get("time_limit"), given.get("points")
    return Options(
        method=method,
        accuracy=accuracy,
        deriv=read_scheme(given.get("deriv", "dual")),
        solver=choice(given.get("solver", "auto"), "solver", SOLVERS),
        tol=usual_tol if tol is None else number_within(tol, "tol", FINEST_TOL, 0.5),
        max_iterations=iterations,
        time_limit=None if seconds is None else number_within(seconds, "time_limit", 0, math.inf),
        callback=callback,
        points=None if points is None else choice(points, "points", POINTS),
        coarse_first=bool(given.get("coarse_first", True)),
        solver_options=mapping(given.get("solver_options"), "solver_options"),
        given=given,
    )


def _read_method(problem: Problem, given: SolveOptions) -> str:
    """The method, once it is clear that no option of the other one is given."""
    named = given.get("method")
    default = getattr(problem, "method", METHODS[0])
    method = choice(default if named is None else named, "method", METHODS)
    used = {name for name, value in given.items() if value is not None}
    if given.get("coarse_first", True):
        used.discard("coarse_first")
    for other, names in _OWN_OPTIONS.items():
        for name in (name for name in names if other != method and name in used):
            why = "the method is" if named is not None else "this problem's default method is"
            instead = {"nodes": "use knots", "knots": "use nodes"}.get(name, "leave it out")
            raise ProblemError(
                f"{name} is an option of {other}, and {why} {method}. Set method to {other}, or "
                + instead
            )
    return method


def options_of(settings: Mapping[str, Any]) -> Options:
    """The options of the collocation solve that recorded these settings."""
    kept = "accuracy", "deriv", "solver", "tol", "max_iterations", "time_limit", "points"
    return Options(
        **{name: settings[name] for name in (*kept, "coarse_first", "solver_options")},
        method="collocation",
        callback=None,
        given={"tol": settings["tol"]},
    )
