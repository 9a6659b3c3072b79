"""`Solution.polish`: from a direct solution to the extremal that it approximates.

1. Check that the solution has a smooth extremal (`polish_checks.py`).
2. Derive Pontryagin's boundary value problem (`pontryagin.py`, whose symbols are used here).
3. Solve it by Newton's method and shooting, from the solution's states, costates, controls and
   multipliers. If that fails, try more segments.
4. Check the root (`root_check.py`), and that the extremal violates no limit, minimizes H, and lies
   near the direct solution.
"""

import dataclasses
import time
from collections.abc import Mapping
from typing import NamedTuple, NoReturn

import numpy as np

from frpm.arguments import fractions
from frpm.correction import polish_checks as checks
from frpm.correction.correctors import CORRECTORS
from frpm.correction.iteration import CorrectorSettings, resume
from frpm.correction.limits import violated_limit
from frpm.correction.multiple_shooting import max_segments
from frpm.correction.pontryagin import PontryaginProblem
from frpm.correction.result import grid_of_steps
from frpm.correction.root_check import CheckedRoot, check_root
from frpm.correction.shooting_solver import ShootingSolver
from frpm.errors import Named, ProblemError, warn_of_doubt
from frpm.model.ends_model import EndsLayout
from frpm.model.model import Model, as_points
from frpm.scaling.rules import choose_scaling
from frpm.scaling.scales import Scaling
from frpm.simulation.path_limits import error_bound
from frpm.solution.assessment import OPTIMALITY_FAULTS, assess
from frpm.solution.data import SolutionData
from frpm.solution.derived_outputs import derived_outputs
from frpm.solution.grid import Grid
from frpm.solution.record import Distance, Iterate, Step
from frpm.solution.trajectory import PhaseTrajectory, Trajectory, phase_trajectory
from frpm.solution.trajectory_checks import table_overruns
from frpm.solvers.threads import single_threaded_blas
from frpm.strategy.options import Fractions

SEGMENT_COUNTS = 1, 8, 64  # tried in turn, since an unstable extremal needs more
MAX_ITERATIONS = 12  # with each count; from so good a guess, Newton's method needs few
EXTRA_ITERATIONS = 2  # taken after convergence, to reach the integrator's precision
# An extremal may be another one if a state differs from the direct solution's by this fraction of
# its scale.
MAX_DISTANCE = 0.1

# The doubts of the direct solution that hold for the nearby extremal too.
LASTING_DOUBTS = {*OPTIMALITY_FAULTS, "runaway_time"}

_NO_ACTIVE_LIMITS = "Polishing needs an extremal on which no inequality is active"


class _Extremal(NamedTuple):
    trajectory: Trajectory
    objective: float
    objective_error: float


def _refuse(reason: str) -> NoReturn:
    raise ProblemError(f"this solution cannot be polished: {reason}")


def polish(direct: SolutionData, model: Model, segments: Fractions | None) -> SolutionData:
    """The extremal near a solution of this model. A `ProblemError` says why if there is none."""
    started, trajectory = time.perf_counter(), direct.trajectory
    if not direct.converged:
        _refuse(f"its status is {direct.status!r}, so it has no costates to start from")
    if reason := checks.unsupported_structure(model):
        _refuse(reason)
    scaling = direct.scaling or choose_scaling(model)
    if reason := checks.active_limit(model, scaling, trajectory):
        _refuse(f"{reason}. {_NO_ACTIVE_LIMITS}")
    if reason := checks.jump_in_rates(model, scaling, trajectory):
        _refuse(reason)
    problem, (direct_phase,) = PontryaginProblem(model), trajectory.phases
    points = _guessed_points(problem, trajectory, direct_phase.grid.fractions[1:-1])
    scales = _state_scales(problem, points, scaling)
    if reason := checks.legendre_clebsch_failure(problem, points, scales, direct_phase.duration):
        _refuse(reason)

    bvp = problem.boundary_value_problem(scales)
    limit = max_segments(bvp)
    default_counts = sorted({min(count, limit) for count in SEGMENT_COUNTS})
    for tried in default_counts if segments is None else [segments]:
        shooting = ShootingSolver(bvp, fractions(tried, "segments", 1, limit))
        with single_threaded_blas():
            root = _shoot(problem, shooting, trajectory)
        if (run := root.run).converged:
            extremal = _checked_extremal(problem, shooting, root, direct_phase)
            polished = _polished_solution(direct, model, scaling, extremal, root, started)
            if root.findings:  # the direct solve has warned of its own
                warn_of_doubt(polished.message)
            return polished
    # If the integration broke down, and did not merely miss, ẇ is the likely cause.
    if shooting.failure and (reason := checks.nearly_singular_hessian(problem, points, scales)):
        _refuse(f"shooting failed, and {reason}. {run.message}")
    _refuse(
        f"shooting from its costates failed with segments={tried}. {run.message} A finer mesh "
        f"gives better costates, and an unstable problem needs more segments, up to {limit}"
    )


def _guessed_points(problem: PontryaginProblem, direct: Trajectory, taus: np.ndarray) -> np.ndarray:
    """The points (y, t, p, nu) that the direct solution gives at `taus`. Integrals are NaN."""
    model, parts, (phase,) = problem.model, problem.parts, direct.phases
    values, interpolation = phase.at(taus), phase.grid.interpolation(taus)
    points = np.full((len(taus), problem.point_size), np.nan)
    points[:, parts["x"]] = values[:, parts["x"]]
    points[:, parts["λ"]] = interpolation @ np.column_stack(list(phase.costate.values()))
    mu = []
    for path in problem.equalities:
        density = phase.density[path.quantity.name].reshape(interpolation.shape[1], -1)
        mu.append(np.sign(phase.duration) * interpolation @ density[:, path.component])
    points[:, parts["w"]] = np.column_stack([values[:, problem.controls], *mu])
    points[:, parts["t"].start] = phase.times(taus)
    points[:, parts["p"]] = direct.free_parameters(model)
    multipliers = {**phase.multiplier, **direct.multiplier}
    constraints = [model.ends.scalar_constraints[k] for k in problem.unknowns.conditions]
    points[:, parts["nu"]] = [multipliers[c.quantity.name].flat[c.component] for c in constraints]
    return points


def _state_scales(problem: PontryaginProblem, points: np.ndarray, scaling: Scaling) -> np.ndarray:
    """The scales of y. A costate times its state has the scale of the cost, as μ·c·dt does.

    Those of ∫g are NaN, which leaves them to be taken from the propagation.
    """
    parts, (variable_scales,) = problem.parts, scaling.variables
    x, costates, w = parts["x"], parts["λ"], parts["w"]
    scales = np.abs(points[:, : problem.state_count]).max(axis=0)
    scales[x] = np.maximum(scales[x], variable_scales[x])
    cost = (scales[costates] * scales[x]).max() or scaling.objective
    scales[costates], scales[parts["cost"]] = cost / scales[x], cost
    scales[parts["H_p"]] = cost / scaling.parameters
    duration = np.ptp(points[:, parts["t"]]) or 1.0
    paths = zip(problem.phase.path_constraints, scaling.path_constraints[0])
    mu_scales = [cost / duration / scale for path, scale in paths if path.lower == path.upper]
    scales[w] = np.maximum(scales[w], [*variable_scales[problem.controls], *mu_scales])
    return scales


def _shoot(problem: PontryaginProblem, shooting: ShootingSolver, direct: Trajectory) -> CheckedRoot:
    """Solve the boundary value problem by Newton's method, from the direct solution."""
    points, models_own = _guessed_points(problem, direct, shooting.breaks), problem.unknowns
    initial = {name: points[0, part] for name, part in problem.parts.items()}
    inputs = np.r_[initial["x"], initial["p"], direct.instants]
    unknowns = np.r_[inputs[models_own.indices], initial["λ"], initial["w"], initial["nu"]]
    guess = shooting.first_iterate(unknowns, points[1:, : problem.state_count])
    unbounded = np.full(len(guess) - len(models_own.indices), np.inf)
    settings = CorrectorSettings(
        CORRECTORS["newton"],
        max_iterations=MAX_ITERATIONS,
        lower=np.r_[models_own.lower, -unbounded],
        upper=np.r_[models_own.upper, unbounded],
    )
    run = shooting.solve(guess, settings)
    if run.converged:
        # No run meets a tolerance of zero. But each step lowers the residual, so it is a root.
        limit = run.iterations + EXTRA_ITERATIONS
        run = resume(shooting, run, dataclasses.replace(settings, tol=0.0, max_iterations=limit))
        run = dataclasses.replace(run, status="optimal", message="")
    budget = run.iterations + MAX_ITERATIONS  # the check may go on correcting
    return check_root(shooting, run, dataclasses.replace(settings, max_iterations=budget))


def _checked_extremal(
    problem: PontryaginProblem,
    shooting: ShootingSolver,
    root: CheckedRoot,
    direct: PhaseTrajectory,
) -> _Extremal:
    """The trajectory and the objective at a root, if it passes the checks of step 4."""
    model, parts, scales = problem.model, problem.parts, shooting.bvp.state_scales
    propagation, static = root.propagation, shooting.bvp.inputs(root.run.x)[problem.state_count :]
    assert propagation is not None
    grid = grid_of_steps(propagation.steps)
    y = propagation.at(grid.fractions)
    trajectory = _extremal_trajectory(problem, grid, y, static)
    (phase,), free = trajectory.phases, trajectory.free_parameters(model)

    integrals = propagation.final[parts["g"]]

    def values_at(tau: np.ndarray) -> np.ndarray:
        return problem.model_variables(propagation.at(tau))

    def errors_at(tau: np.ndarray) -> np.ndarray:
        errors = root.errors_at(tau)  # a control that its bounds fix has none
        return problem.model_variables(errors) - problem.model_variables(0 * errors)

    models_static = np.r_[free, static[-2:]]
    if reason := violated_limit(model, grid, values_at, models_static, integrals, errors_at):
        _refuse(f"on the extremal, {reason}. {_NO_ACTIVE_LIMITS}")
    points = as_points(y, grid.fractions, phase.span, static[:-2])
    if reason := checks.stationarity_drift(problem, points, scales):
        _refuse(f"on the extremal, {reason}")
    if reason := checks.legendre_clebsch_failure(problem, points[1:-1], scales, phase.duration):
        _refuse(f"on the extremal, {reason}")
    differences = np.abs(phase.at(direct.grid.fractions) - direct.values)[:, parts["x"]]
    if (distance := (differences / scales[parts["x"]]).max()) > MAX_DISTANCE:
        _refuse(
            f"the extremal that shooting found is {distance:.0%} of a state's size away from "
            "it, and may be another one. Solve on a finer mesh first"
        )

    at_ends = EndsLayout.pack([phase.values], trajectory.instants, free)[None]
    terminal_cost = model.ends.traced.evaluator([model.ends.cost])
    objective = terminal_cost(at_ends)[0, 0] + propagation.final[parts["cost"]][0]
    of_y, of_static = np.split(root.errors.max(axis=0), [problem.state_count])
    of_ends = EndsLayout.pack([errors_at(grid.breaks)], of_static[-2:], of_static[: len(free)])
    error = error_bound(terminal_cost, at_ends, of_ends[None])[0, 0] + of_y[parts["cost"]][0]
    return _Extremal(trajectory, float(objective), float(error + np.spacing(abs(objective))))


def _extremal_trajectory(
    problem: PontryaginProblem, grid: Grid, y: np.ndarray, static: np.ndarray
) -> Trajectory:
    """Named arrays from y on the grid and (p, nu, t0, tf). An inequality's multiplier is zero."""
    model, parts, phase_model = problem.model, problem.parts, problem.phase
    free, nu = np.split(static[:-2], [model.parameters.free.size])
    span = float(static[-2]), float(static[-1])
    phase = phase_trajectory(model, 0, grid, span, problem.model_variables(y), free)

    quantities = phase_model.variables | phase_model.constraints
    density = {name: np.zeros((len(y), *quantity.shape)) for name, quantity in quantities.items()}
    mu = y[:, parts["w"]][:, len(problem.controls) :]
    for path, values in zip(problem.equalities, mu.T):
        columns = density[path.quantity.name].reshape(len(y), -1)  # a view
        columns[:, path.component] = np.sign(phase.duration) * values

    # An endpoint constraint belongs to phase 0, or with None to the problem as a whole.
    multipliers: dict[int | None, dict[str, np.ndarray]] = {0: {}, None: {}}
    nu_of = dict(zip(problem.unknowns.conditions, nu))
    for number, constraint in enumerate(model.ends.scalar_constraints):
        if number in nu_of or constraint.lower < constraint.upper:
            quantity = constraint.quantity
            values = multipliers[quantity.phase].setdefault(quantity.name, np.zeros(quantity.shape))
            values.flat[constraint.component] += nu_of.get(number, 0.0)

    costate = phase_model.states.split(y[:, parts["λ"]])
    phase = dataclasses.replace(phase, costate=costate, density=density, multiplier=multipliers[0])
    return Trajectory((phase,), model.parameters.by_name(free), multipliers[None])


def _polished_solution(
    direct: SolutionData,
    model: Model,
    scaling: Scaling,
    found: _Extremal,
    root: CheckedRoot,
    started: float,
) -> SolutionData:
    """The extremal as a solution, whose record continues that of the direct one."""
    (extremal, objective, objective_error), run = found, root.run
    grid, residual = extremal.phases[0].grid, run.norms[-1]
    distance = _distance(model, direct.trajectory, extremal, objective - direct.objective)
    message = (
        f"Polished: Pontryagin's conditions hold to {residual:.1e}. The direct solution's "
        f"objective was off by {distance.objective:.1e}."
    )
    step = Step(
        grid.node_count, len(grid.degrees), "polish", "optimal", run.iterations, objective, residual
    )
    # The one residual measures both feasibility and optimality.
    iterates = [Iterate(len(direct.history), np.nan, norm, norm) for norm in map(float, run.norms)]
    lasting = [finding for finding in direct.findings if finding.kind in LASTING_DOUBTS]
    findings = [*root.findings, *lasting, *table_overruns(model, extremal)]
    record = dataclasses.replace(
        direct.record,
        status="optimal",
        assessment=assess("optimum", True, message, findings),
        objective=objective,
        objective_error=objective_error,
        checks=(),
        mesh_error=residual,
        solve_seconds=direct.solve_seconds + time.perf_counter() - started,
        excursions=(),
        history=(*direct.history, step),
        iterates=(*direct.record.iterates, *iterates),
    )
    polished = SolutionData(extremal, derived_outputs(model, extremal), record, model, scaling)
    polished.distance = distance
    return polished


def _distance(
    model: Model, direct: Trajectory, extremal: Trajectory, objective_change: float
) -> Distance:
    """How far apart the two are. Along the path it is the largest difference at the nodes."""
    (coarse,), (fine,) = direct.phases, extremal.phases
    nodes = coarse.grid.nodes
    to_nodes = fine.grid.interpolation(coarse.grid.fractions[nodes])

    def along_path(kind: str) -> Mapping[str, float]:
        old, new = getattr(coarse, kind), getattr(fine, kind)
        return Named({n: float(np.abs(to_nodes @ new[n] - old[n][nodes]).max()) for n in old}, kind)

    parameters = {
        name: float(np.abs(extremal.parameter[name] - direct.parameter[name]).max())
        for name in model.parameters.free.shapes
    }
    initial_time, final_time = np.abs(extremal.instants - direct.instants).tolist()
    return Distance(
        objective=abs(objective_change),
        initial_time=initial_time,
        final_time=final_time,
        state=along_path("state"),
        control=along_path("control"),
        costate=along_path("costate"),
        parameter=Named(parameters, "free parameter"),
    )
