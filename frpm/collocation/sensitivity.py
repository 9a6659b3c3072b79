"""The derivatives of an optimum by its constants, by the implicit function theorem.

A constant p is a pinned variable of the NLP. At the optimum the KKT conditions
F(z, ν; p) = 0 hold, for the variables z and the multipliers ν. With the KKT matrix K = ∂F/∂(z, ν),

    K·d(z, ν)/dp = −∂F/∂p,        dJ/dp = ∂(Lagrangian)/∂p.

K is already factored, so each constant costs one back-substitution. Each bound counts as strictly
active or inactive, except at the switches of a bang-bang control (`switching.py`). Outputs are not
variables, so they are differenced along dz/dp.
"""

import dataclasses
import warnings
from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np

from frpm.collocation.kept_nlp import KeptNLP, Origin, is_collocated
from frpm.collocation.run import CollocationAttempt
from frpm.collocation.switching import switch_penalties
from frpm.errors import ProblemError, SolveWarning, depth_of_the_user
from frpm.integration.events import find_time_events
from frpm.jacobian.hybrid import NO_VARIABLE
from frpm.model.fields import Layout
from frpm.model.limits import NO_LIMIT
from frpm.model.model import Model
from frpm.model.numeric_problem import numeric_problem
from frpm.model.parameters import ParameterValues
from frpm.model.problem import Problem
from frpm.solution.data import SolutionData
from frpm.solution.derived_outputs import derived_outputs
from frpm.solution.sensitivity import NAMED_FIELDS, PLAIN_FIELDS, Sensitivity, sensitivity_of
from frpm.solution.staircases import staircases
from frpm.solution.trajectory import PhaseTrajectory, Trajectory
from frpm.solvers.native.tangents import tangents
from frpm.solvers.threads import single_threaded_blas
from frpm.strategy.budget import Budget
from frpm.strategy.guesses import as_guess
from frpm.strategy.options import options_of

MAX_AT_ONCE = 24  # components of constants that share one compilation and one factorization
OUTPUT_STEP = 1e-5  # of the central difference for outputs, in scaled variables
SMOOTHNESS_STEP = 1e-6  # of the second difference that tests for a step in a constant, scaled
MAX_CURVATURE = 1e4  # a larger scaled second derivative is taken for such a step
SAME_OBJECTIVE = 1e-5  # in its scale: the model has changed if the optimum moves by more
# A limit that is only just active leaves an error of about the barrier's square root.
DEGENERATE_TOL = 1e-4


def sensitivities(solution: SolutionData, problem: Problem, name: str) -> dict[str, Sensitivity]:
    """The derivatives by this constant, and by any others that come at little cost, by name."""
    found = _with_others(solution, problem, name)
    if name not in found:
        raise ProblemError(
            f"there is no derivative by {name!r}: the model is not smooth in it here, or it moves "
            "a jump in time within a phase, which should then end on that jump"
        )
    return found


def _with_others(solution: SolutionData, problem: Problem, name: str) -> dict[str, Sensitivity]:
    given = {name: solution.parameter[name] for name in given_parameters(solution)}
    _check(solution, given, name)
    finite = [n for n, value in given.items() if np.abs(value).max(initial=0) < NO_LIMIT]
    with single_threaded_blas():
        if name not in finite:
            return {name: _of_no_limit(solution, name)}
        if len(finite) > 1 and sum(np.size(given[n]) for n in finite) <= MAX_AT_ONCE:
            try:
                parametric = _parametric(problem, given, finite, solution)
            except Exception:  # another constant may be one that cannot vary
                pass
            else:
                if parametric.nlp.model.scheme_in_use == solution.deriv:
                    return _differentiated(parametric, solution, finite)
        try:
            parametric = _parametric(problem, given, [name], solution)
        except (TypeError, IndexError) as error:
            raise ProblemError(
                f"there is no derivative by {name!r}, which the model needs as a whole number or "
                f"a plain constant: {error}"
            ) from error
        return _differentiated(parametric, solution, [name])


def given_parameters(solution: SolutionData) -> list[str]:
    """The constants and the pinned parameters."""
    chosen = set(solution.record.free or ()) - set(solution.settings.get("pinned", ()))
    return [name for name in solution.parameter if name not in chosen]


def _check(solution: SolutionData, given: Collection[str], name: str) -> None:
    if name not in given:
        raise ProblemError(
            f"{name!r} was chosen by the solver, so the objective has no derivative by it. To "
            "differentiate by it, pin it with parameters="
        )
    if not solution.converged:
        raise ProblemError(f"only an optimum has sensitivities, and this is {solution.status}")
    for found in solution.findings:
        if found.kind in ("jump", "misleading_derivative"):
            raise ProblemError(
                f"this solution has no sensitivities that can be trusted. {found.message}"
            )
    if solution.settings.get("smooth_form") == "switches":
        raise ProblemError(
            "this solution has no sensitivities, for its model switches on a state. End a phase on "
            "each switch, or take the difference of two solves"
        )
    if not is_collocated(solution):
        raise ProblemError(
            "sensitivities come from a solve by collocation; solve again by that method, with "
            "this solution as the guess"
        )


def _of_no_limit(solution: SolutionData, name: str) -> Sensitivity:
    """Zeros: an infinite constant lifts a limit, and a change in it changes nothing."""
    value = solution.parameter[name]
    if (np.abs(value) < NO_LIMIT).any():
        raise ProblemError(f"there is no derivative by {name!r}, for a part of it is infinite")
    zeros = {field: 0.0 * getattr(solution, field) for field in PLAIN_FIELDS} | {
        field: {n: np.where(np.isnan(v), np.nan, 0.0) for n, v in getattr(solution, field).items()}
        for field in NAMED_FIELDS
    }
    return _stacked([zeros] * np.size(value), np.shape(value))


def _parametric(
    problem: Problem, values: ParameterValues, varied: Collection[str], solution: SolutionData
) -> KeptNLP:
    """The solution's NLP, in which these constants are variables that are pinned to their values.

    The graph then has exact derivatives by them, and a limit that one stands for is a constraint.
    """
    numeric = numeric_problem(problem, values, varied=varied)
    options = options_of(solution.settings)
    model = Model.of(numeric, options.deriv, as_guess(numeric, solution.trajectory))
    return KeptNLP(model, options, Origin.of(solution))


def _confirmed(parametric: KeptNLP, solution: SolutionData) -> CollocationAttempt:
    """The solution as an optimum of the parametric NLP. Raises if it is none.

    It lacks the multiplier of a fixed time, which one Newton step supplies.
    """
    least = SAME_OBJECTIVE * parametric.nlp.scaling.objective
    usual = replace(options_of(solution.settings), max_iterations=None, time_limit=None)
    for options in (usual, replace(usual, tol=max(usual.tol, DEGENERATE_TOL))):
        parametric.start_at(Origin.of(solution))
        attempt = parametric.corrected(options, Budget(options))
        if attempt is not None and abs(attempt.objective - solution.objective) <= least:
            return attempt
    raise ProblemError(
        "this solution has no sensitivities, for it is no smooth minimum of the problem: it may "
        "rest on a corner of the model, or the model may have changed since it was solved"
    )


def _differentiated(
    parametric: KeptNLP, solution: SolutionData, names: Collection[str]
) -> dict[str, Sensitivity]:
    attempt, nlp = _confirmed(parametric, solution), parametric.nlp
    penalties = switch_penalties(nlp, attempt.solved.result, attempt.trajectory)
    columns = nlp.layout.parameters[nlp.model.parameters.varied]
    objective, variables, rows = tangents(parametric.corrector, columns, penalties)
    if np.isnan(variables).any():
        warnings.warn(
            "The optimum is too flat, so only the objective has a sensitivity; the rest are NaN.",
            SolveWarning,
            stacklevel=depth_of_the_user(),
        )
    fields: list[dict[str, Any]] = [
        _fields(attempt, solution, variables[k] / scale, rows[k] / scale)
        | {"objective": nlp.unscaled(objective[k] / scale)}
        for k, scale in enumerate(nlp.layout.scale[columns])
    ]
    for component, column in zip(fields, columns):
        component["exists"] &= _is_smooth(attempt, column)
    shapes = parametric.nlp.model.parameters.free.shapes
    layout = Layout({name: shape for name, shape in shapes.items() if name in names}, "constant")
    steps = staircases(
        attempt.trial.model, attempt.solved.sizes, attempt.trajectory, by_constants=True
    )
    stepped = {found.name.partition("[")[0] for found in steps}
    found = {name: fields[part] for name, part in layout.slices.items() if name not in stepped}
    return {
        n: _stacked(f, layout.shapes[n]) for n, f in found.items() if all(c["exists"] for c in f)
    }


def _is_smooth(attempt: CollocationAttempt, column: int) -> bool:
    """Whether the NLP changes alike to either side. It does not for `int(p.count)`."""
    shift = SMOOTHNESS_STEP * (np.arange(len(attempt.solved.result.z)) == column)
    behind, here, ahead = (
        np.append(*attempt.solved.nlp.values(attempt.solved.result.z + side * shift))
        for side in (-1, 0, 1)
    )
    second_difference, change = (
        np.abs(ahead - 2 * here + behind).max(),
        np.abs(ahead - behind).max(),
    )
    return bool(second_difference <= change / 10 + SMOOTHNESS_STEP**2 * MAX_CURVATURE)


def _fields(
    attempt: CollocationAttempt, solution: SolutionData, z: np.ndarray, rows: np.ndarray
) -> dict[str, Any]:
    """Each field's derivative, from those of the scaled variables and multipliers."""
    derivative = _as_trajectory(attempt, z, rows)
    step = OUTPUT_STEP / np.abs(np.nan_to_num(z, nan=1.0)).max()
    ahead, behind = (
        SolutionData(moved, derived_outputs(attempt.trial.model, moved), solution.record)
        for moved in (_moved(attempt.trajectory, derivative, sign * step) for sign in (1, -1))
    )
    linear = SolutionData(derivative, solution.derived, solution.record)
    fields = {field: getattr(linear, field) for field in (*PLAIN_FIELDS, *NAMED_FIELDS)}
    for field in ("output", "final_state"):
        later, earlier = getattr(ahead, field), getattr(behind, field)
        fields[field] = {name: (later[name] - earlier[name]) / (2 * step) for name in later}
    return fields | {"exists": not _moves_a_jump(attempt.trial.model, ahead, behind)}


def _moves_a_jump(model: Model, ahead: SolutionData, behind: SolutionData) -> bool:
    """Whether the constant moves a jump in time. The nodes would miss what that does."""
    for k, phase in enumerate(model.phases):
        later, earlier = (
            find_time_events(phase, t.phases[k].span, t.free_parameters(model))
            for t in (ahead.trajectory, behind.trajectory)
        )
        if (
            later.jumps.shape != earlier.jumps.shape
            or (np.abs(later.jumps - earlier.jumps) > later.margin).any()
        ):
            return True
    return False


def _as_trajectory(attempt: CollocationAttempt, z: np.ndarray, rows: np.ndarray) -> Trajectory:
    """The derivatives dz/dp and dν/dp, unscaled, in the form of a trajectory."""
    layout, model = attempt.solved.nlp.layout, attempt.trial.model
    # The entry at the end serves the index that stands for no variable.
    x = np.append(layout.scale * z, 0.0)
    multipliers = -rows * layout.scaling.objective / layout.row_scale
    arcs = []
    for k, (phase, arc) in enumerate(zip(layout.phases, attempt.trajectory.phases)):
        values, grid = x[phase.columns], phase.grid
        absent = phase.columns[grid.noncollocated] == NO_VARIABLE
        # An extrapolated control that was clipped goes with its limit, as the nearest node does.
        is_clipped = np.equal(arc.values[grid.noncollocated], arc.bounds).any(axis=0)
        at_nodes = values[grid.nodes]
        at_the_end = np.where(
            is_clipped, at_nodes[grid.noncollocated], grid.extended(at_nodes)[grid.noncollocated]
        )
        values[grid.noncollocated, absent] = at_the_end[absent]
        shapes = {name: costate.shape[1:] for name, costate in arc.costate.items()}
        costates = Layout(shapes, "state").split(grid.extended(multipliers[phase.defects]))
        span = model.timeline.span(k, x[layout.instants])
        arcs.append(dataclasses.replace(_with(arc, values, span), costate=costates))
    parameters = model.parameters
    by_name = {name: np.zeros(shape) for name, shape in parameters.layout.shapes.items()}
    return Trajectory(tuple(arcs), by_name | parameters.free.split(x[layout.parameters]))


def _with(arc: PhaseTrajectory, values: np.ndarray, span: Any) -> PhaseTrajectory:
    by_name = arc.layout.split(values)
    state, control, rate = ({n: by_name[n] for n in k} for k in (arc.state, arc.control, arc.rate))
    return dataclasses.replace(arc, span=tuple(span), state=state, control=control, rate=rate)


def _moved(trajectory: Trajectory, derivative: Trajectory, step: float) -> Trajectory:
    """trajectory + step·derivative."""
    arcs = tuple(
        _with(arc, arc.values + step * by.values, arc.span + step * np.array(by.span))
        for arc, by in zip(trajectory.phases, derivative.phases)
    )
    parameter = {
        n: value + step * derivative.parameter[n] for n, value in trajectory.parameter.items()
    }
    return Trajectory(arcs, parameter)


def _stacked(components: list[dict[str, Any]], shape: tuple[int, ...]) -> Sensitivity:
    """One `Sensitivity` from those by each component of a constant of this shape."""

    def stack(values: list[Any]) -> np.ndarray:
        return np.stack(values, axis=-1).reshape(np.shape(values[0]) + shape) + 0.0

    arrays: dict[str, Any] = {
        field: stack([c[field] for c in components]) for field in PLAIN_FIELDS
    }
    for field in NAMED_FIELDS:
        arrays[field] = {n: stack([c[field][n] for c in components]) for n in components[0][field]}
    return sensitivity_of(arrays)
