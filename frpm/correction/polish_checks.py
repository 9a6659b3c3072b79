"""The conditions under which a solution can be polished.

The boundary value problem of `pontryagin.py`, whose symbols are used here, describes a smooth
extremal of one phase on which no inequality is active and H_ww is invertible. Each public function
tests one part of that. It returns the reason for a refusal, as a clause, or "" if the test passes.
"""

import numpy as np

from frpm.autodiff.kernels import interpreted
from frpm.correction.limits import LimitedValues, endpoint_limits, path_limits
from frpm.correction.pontryagin import PontryaginProblem
from frpm.integration.events import first_jump
from frpm.model.ends_model import END, START
from frpm.model.fields import component_names
from frpm.model.model import Model
from frpm.scaling.scales import Scaling
from frpm.solution.radau import quadrature
from frpm.solution.trajectory import Trajectory

# A limit is active if the quantity is within this fraction of its scale from it.
ACTIVE_TOLERANCE = 1e-6
# The scaled H_ww is singular if an eigenvalue is below this fraction of the largest, in magnitude.
SINGULAR_TOLERANCE = 1e-9
# If its smallest eigenvalue dips below this fraction of its median along the path, it may be zero
# between two points.
EIGENVALUE_DIP = 0.25
# The largest |H_w| along an extremal, in units of the cost's scale over those of w and the time.
STATIONARITY_TOLERANCE = 1e-7


def unsupported_structure(model: Model) -> str:
    """What in the model's declarations rules out a smooth extremal, whatever the solution."""
    if len(model.phases) > 1 or model.problem.links:
        return "it has several phases, or a link, and polishing handles a single phase"
    if model.has_given_times:
        return "its costates jump at the times of a measurement or a point constraint"
    phase, ends = model.phases[0], model.ends
    if not (phase.traced.is_traced(phase.results) and ends.traced.is_traced(ends.results)):
        return f"{next(iter(model.untraced))} could not be traced, so it has no costate equations"
    for j, (variable, k) in enumerate(phase.numeric.components):
        label = phase.variables[variable.name].label(k)
        if variable.kind == "control" and variable.integrated:
            return f"{label} has a rate limit, and so its rate enters the Hamiltonian linearly"
        is_read = any(read[j] for read in model.end_facts[0].read)
        is_given = any(end.given[k] for end in variable.ends)
        if variable.kind == "control" and (is_read or is_given):
            return f"a cost or a condition at an end reads {label}, which an extremal cannot obey"
        if phase.constant_states[j]:
            return f"equal bounds hold {label}, which is a constraint that no control enters"
    for k, path in enumerate(phase.path_constraints):
        if path.lower == path.upper and k in phase.state_constraints:
            return f"{path.label} is an equality that no control enters"
    return ""


def active_limit(model: Model, scaling: Scaling, trajectory: Trajectory) -> str:
    """The first inequality that is active on the direct solution.

    Path limits are not tested at the two ends, where a fixed value often lies right on one.
    """
    phase, (direct,), parameters = model.phases[0], trajectory.phases, model.parameters
    points = trajectory.points(model, 0, direct.values, direct.grid.fractions)
    along_path = list(path_limits(model, points[1:-1]))
    for limited, scale in zip(along_path, [*scaling.variables[0], *scaling.path_constraints[0]]):
        if active := _active_side(limited, scale):
            side, k = active
            return f"{limited.label} is on its {side} limit at t = {points[1 + k, phase.width]:.6g}"

    # The single values: endpoint constraints, times, parameters, and the states at each end.
    free, state_count = trajectory.free_parameters(model), phase.states.size
    integrands = phase.rates_and_integrands(points)[direct.grid.nodes, len(phase.rates) + 1 :]
    integrals = direct.duration * quadrature(direct.grid) @ integrands
    singles = list(
        endpoint_limits(model, direct.values, np.r_[free, trajectory.instants], integrals)
    )
    labels = [f"parameter {name!r}" for name in component_names(parameters.free)]
    singles += map(LimitedValues, labels, free, parameters.lower, parameters.upper)
    scales = [*scaling.end_constraints, *scaling.instants, *scaling.parameters]
    for end, word, row in ((START, "initial", 0), (END, "final", -1)):
        labels = [f"the {word} value of {limited.label}" for limited in along_path[:state_count]]
        singles += map(LimitedValues, labels, direct.values[row], *model.end_facts[0].bounds[end])
        scales += list(scaling.variables[0][:state_count])
    for limited, scale in zip(singles, scales):
        if active := _active_side(limited, scale):
            return f"{limited.label} is on its {active[0]} limit"
    return ""


def _active_side(limited: LimitedValues, scale: float) -> tuple[str, int] | None:
    """Which limit of an inequality is active, and the index of the value with the least slack."""
    values, lower, upper = np.atleast_1d(limited.values), limited.lower, limited.upper
    for side, slack in (("lower", values - lower), ("upper", upper - values)):
        if lower < upper and (slack <= ACTIVE_TOLERANCE * scale).any():
            return side, int(slack.argmin())
    return None


def jump_in_rates(model: Model, scaling: Scaling, trajectory: Trajectory) -> str:
    """Where f or L jumps with a state or a control, the costates or the controls jump too."""
    phase, (direct,), times = model.phases[0], trajectory.phases, model.timeline
    program = phase.traced.program(phase.results[: phase.first_path_result])
    assert program is not None
    points = trajectory.points(model, 0, direct.values, direct.grid.fractions)
    perturbations = scaling.of_point(model, 0)
    if (times.lower == times.upper).all():
        perturbations[phase.width] = 0.0  # with fixed times, a jump in t alone cannot move
    jump = first_jump(program, model.parameters.constant_values, points, perturbations, 1)
    if jump is None:
        return ""
    return f"its rates or its running cost jump near t = {jump[1][phase.width]:.6g}"


def _scaled_hessians(
    problem: PontryaginProblem, points: np.ndarray, scales: np.ndarray
) -> np.ndarray:
    """H_ww in scaled variables, (points, len(w), len(w)). `scales` are those of y."""
    of_w = scales[problem.parts["w"]]
    hessian = interpreted(problem.hessian(), problem.model.parameters.constant_values)
    return hessian(points).reshape(-1, len(of_w), len(of_w)) * np.outer(of_w, of_w)


def legendre_clebsch_failure(
    problem: PontryaginProblem, points: np.ndarray, scales: np.ndarray, duration: float
) -> str:
    """The first point at which H has no strict minimum in the controls, subject to c = 0.

    At such a minimum H_ww is invertible, and has one positive eigenvalue for each control. If
    time runs backward, that holds for -H.
    """
    if not problem.controls and not problem.equalities:
        return ""
    hessians = np.sign(duration) * _scaled_hessians(problem, points, scales)
    if not np.isfinite(hessians).all():
        return "the Hamiltonian's second derivative in the controls is not finite"
    control_count = len(problem.controls)
    eigenvalues, eigenvectors = np.linalg.eigh(hessians)
    magnitudes = np.abs(eigenvalues)
    is_singular = (magnitudes <= SINGULAR_TOLERANCE * magnitudes.max(axis=1, keepdims=True)).any(1)
    fails = is_singular | ((eigenvalues > 0).sum(axis=1) != control_count)
    if not fails.any():
        return ""
    # Name the control that dominates the eigenvector of the zero, or the most negative, eigenvalue.
    k = int(fails.argmax())
    direction = eigenvectors[k, :control_count, magnitudes[k].argmin() if is_singular[k] else 0]
    control = problem.controls[np.abs(direction).argmax()]
    name, time = (
        component_names(problem.phase.numeric.layout)[control],
        points[k, problem.state_count],
    )
    shape = "is linear or flat" if is_singular[k] else "has no strict minimum"
    return (
        f"the Hamiltonian {shape} in control {name!r} at t = {time:.6g}, so it gives no smooth "
        f"control law{' (H_uu is singular)' if is_singular[k] else ''}"
    )


def nearly_singular_hessian(
    problem: PontryaginProblem, points: np.ndarray, scales: np.ndarray
) -> str:
    """Where H_ww comes close to singular, compared with the rest of the path."""
    if not problem.controls and not problem.equalities:
        return ""
    smallest = np.abs(np.linalg.eigvalsh(_scaled_hessians(problem, points, scales))).min(axis=1)
    if smallest.min() >= EIGENVALUE_DIP * np.median(smallest):
        return ""
    time = points[smallest.argmin(), problem.state_count]
    return (
        "H_uu, the Hamiltonian's second derivative in the controls, is singular or nearly so near "
        f"t = {time:.3g}, where the control's rate has no bound"
    )


def stationarity_drift(problem: PontryaginProblem, points: np.ndarray, scales: np.ndarray) -> str:
    """Where H_w leaves zero. It is imposed at t0 alone, and only a smooth model keeps it."""
    parts, times = problem.parts, points[:, problem.state_count]
    gradients = interpreted(problem.stationarity, problem.model.parameters.constant_values)(points)
    drift = np.abs(gradients * scales[parts["w"]]) * np.ptp(times) / scales[parts["cost"]]
    has_drifted = ~(drift <= STATIONARITY_TOLERANCE).all(axis=1)
    if not has_drifted.any():
        return ""
    return (
        f"the Hamiltonian's gradient in the controls leaves zero at t = {times[has_drifted][0]:.6g}"
        ", so the model has a kink or a jump there"
    )
