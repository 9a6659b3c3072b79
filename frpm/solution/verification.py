"""Judge a solution by an independent propagation of its controls.

`propagation.py` integrates the user's own dynamics and measures the errors. This module holds them
to thresholds, which are meant to catch wrong answers and not small errors:

1. Propagate the whole trajectory from its initial state. It passes if the states stay near the
   solution, the limits hold along the way, and the solution meets its end conditions.
2. Unstable dynamics carry any open-loop propagation away, even from a right solution. So if step 1
   fails, propagate again in short legs that each restart on the solution, and add up their errors.
   That verdict counts only if the sum is small, and far smaller than the error of step 1.
"""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from frpm.errors import Named
from frpm.integration.ode import IntegrationFailure
from frpm.model.ends_model import EndsLayout
from frpm.model.model import Model
from frpm.model.units import with_unit
from frpm.scaling.scales import Scaling
from frpm.solution.excursions import Excursion
from frpm.solution.fit import points_at
from frpm.solution.propagation import IndependentPropagation
from frpm.solution.sizes import SolutionSizes, relative, solution_sizes
from frpm.solution.trajectory import Trajectory

WRONG_STATE = 1e-2  # the largest error of a state that passes, relative to the state's size
WRONG_LIMIT = 5e-2  # the largest violation of a limit, relative to the quantity's size
WRONG_END = 1e-2  # the largest violation of an end condition, relative to its size
WRONG_RESTARTED = 1e-3  # `WRONG_STATE` for the sum over legs: it is tighter, as restarts hide drift
UNSTABLE_GROWTH = 30.0  # legs count only if the unbroken propagation's error is so many times more
NODES_IN_A_LEG = (10, 1)  # the longest leg, at the first and the second try
GAUSS_POINTS = 3  # between two points of the mesh, for the value of an integral constraint


@dataclass(frozen=True)
class StateError:
    """How far the independent propagation is from the solution, in one state.

    The error is taken at the points of the mesh. For a vector it is that of the worst component.

    Attributes:
        mean: The mean absolute error, in the state's unit.
        max: The largest absolute error.
        relative: The largest error over the state's size, which is its range in the phase, or
            for a state at rest 1% of the move that it could have made.

    Example:
        >>> import frpm
        >>> solution = frpm.solve(frpm.problems.get("brachistochrone"))
        >>> error = solution.verify().propagation_error["v"]
        >>> error.mean <= error.max < 1e-5
        True
    """

    mean: float
    max: float
    relative: float


@dataclass(frozen=True)
class Verification:
    """The outcome of an independent propagation, from `Solution.verify`. It is true if it passed.

    Attributes:
        passed: Whether the propagation confirms the solution.
        message: The verdict and its reason, in words.
        propagation_error: A `StateError` for each state, and for each control with a rate limit.
            It is empty if the propagation could not be finished.
        limits: For each state bound and path constraint, the `Excursion` at its worst point.
        restarted: Whether the dynamics are so unstable that the solution was judged in short
            legs, each of which starts on it. The errors are then the sums over the legs.

    Example:
        >>> import frpm
        >>> check = frpm.solve(frpm.problems.get("brachistochrone")).verify()
        >>> check.passed, check.message
        (True, 'The independent propagation confirms the solution.')
    """

    passed: bool
    message: str
    propagation_error: Mapping[str, StateError]
    limits: Mapping[str, Excursion]
    restarted: bool
    # For the report: each state's error at every point but the first of each phase that has it.
    error_history: Mapping[str, np.ndarray] = field(default_factory=dict, compare=False, repr=False)

    def __bool__(self) -> bool:
        return self.passed

    def __str__(self) -> str:
        errors = self.propagation_error.items()
        lines = [f"  {name}: mean error {e.mean:.3g}, largest {e.max:.3g}" for name, e in errors]
        lines += [f"  {excursion}" for excursion in self.limits.values() if excursion.violation]
        return "\n".join([self.message, *lines])


def verify(
    model: Model, scaling: Scaling, trajectory: Trajectory, check_ends: bool = True
) -> Verification:
    """Propagate and judge. `check_ends` says whether the end conditions must be met too."""
    if not all(np.isfinite(phase.values).all() for phase in trajectory.phases):
        return _failed("the solution is not finite")
    try:
        sizes = solution_sizes(model, scaling, trajectory)
    except Exception as raised:  # the user's functions may raise anything
        return _failed(f"the model raised {raised!r}")
    unmet = unmet_end_conditions(model, sizes, trajectory) if check_ends else []
    try:
        propagation = IndependentPropagation(model, sizes, trajectory)
        unbroken = _judged(model, propagation, unmet, restarted=False)
        error = max(propagation.relative.values())
    except IntegrationFailure as failure:
        unbroken, error = _failed(str(failure)), np.inf
    if unbroken.passed or unmet:
        return unbroken
    for nodes in NODES_IN_A_LEG:
        with suppress(IntegrationFailure):
            in_legs = IndependentPropagation(model, sizes, trajectory, nodes)
            if max(in_legs.relative.values()) <= min(WRONG_RESTARTED, error / UNSTABLE_GROWTH):
                return _judged(model, in_legs, unmet, restarted=True)
        if error <= WRONG_STATE:
            break  # a limit is at fault, and shorter legs would not change that
    return unbroken


def _failed(reason: str) -> Verification:
    message = f"The independent propagation failed: {reason}."
    return Verification(False, message, Named({}, "state"), Named({}, "limit"), False)


def _judged(
    model: Model, propagation: IndependentPropagation, unmet: list[str], restarted: bool
) -> Verification:
    """The verdict on a finished propagation. `unmet` describes the violated end conditions."""
    history = {name: np.concatenate(parts) for name, parts in propagation.errors.items()}
    errors = {
        name: StateError(float(error.mean()), float(error.max()), propagation.relative[name])
        for name, error in history.items()
    }
    worst = max(errors, key=lambda name: errors[name].relative)
    if errors[worst].relative > WRONG_STATE:
        # The limits along a propagation that has left the solution say nothing about it.
        state = next(phase.variables[worst] for phase in model.phases if worst in phase.variables)
        amount = with_unit(errors[worst].max, state.unit, 3)
        faults = [f"{state.kind} {worst!r} is off by up to {amount}"]
    else:
        faults = [str(at) for at in propagation.limits.values() if at.relative > WRONG_LIMIT]
    faults += unmet
    if faults:
        message = f"The independent propagation does not confirm the solution: {'; '.join(faults)}."
    elif restarted:
        message = (
            "The independent propagation confirms the solution segment by segment, as the "
            "dynamics are unstable or magnify errors."
        )
    else:
        message = "The independent propagation confirms the solution."
    limits: Named[Excursion] = Named(propagation.limits, "limit")
    return Verification(not faults, message, Named(errors, "state"), limits, restarted, history)


def unmet_end_conditions(model: Model, sizes: SolutionSizes, trajectory: Trajectory) -> list[str]:
    """A phrase for each final value, or boundary, link or integral constraint, that is violated.

    A propagation that follows the solution proves little if the solution misses its target.
    """
    ends, free = model.ends, trajectory.free_parameters(model)
    by_phase = [phase.values for phase in trajectory.phases]
    at_ends = EndsLayout.pack(by_phase, trajectory.instants, free)[None]
    expressions = [constraint.expression for constraint in ends.scalar_constraints]
    try:
        values = ends.traced.evaluator(expressions, own=True)(at_ends)[0]
        for number, terms in enumerate(ends.integral_terms):
            integrals = _integrals(model, trajectory, number) if terms else np.empty(0)
            for component, position in terms:
                values[position] += integrals[component]
        values += _at_given_times(model, trajectory)
    except Exception as error:  # the user's functions may raise anything
        return [f"a constraint raised {error!r}"]
    unmet = []
    measures = sizes.size.end_constraints, sizes.rounding.end_constraints
    for constraint, value, size, rounding in zip(ends.scalar_constraints, values, *measures):
        violation = np.inf
        if np.isfinite(value):
            violation = max(constraint.lower - value, value - constraint.upper, 0.0)
        if constraint.is_limited and relative(violation, size, rounding) > WRONG_END:
            amount = with_unit(violation, constraint.quantity.unit, 3)
            unmet.append(f"{constraint.label} is missed by {amount}")
    return unmet


def _at_given_times(model: Model, trajectory: Trajectory) -> np.ndarray:
    """What the point constraints add to each of the ends' scalar constraints."""
    results = np.zeros(len(model.ends.results))
    for phase, terms in zip(model.phases, model.ends.sample_terms):
        for each in (each for each in terms if not each.sampled.is_measurement):
            evaluate = phase.traced.evaluator(each.sampled.quantity.expressions, own=True)
            each.add_to(results, evaluate(points_at(model, trajectory, phase.number, each)))
    return results[1:]


def _integrals(model: Model, trajectory: Trajectory, number: int) -> np.ndarray:
    """The integrals of a phase's integral constraints, by Gauss quadrature between the nodes.

    The solver met them on the Radau nodes, so only other points make an independent check.
    """
    phase, solved = model.phases[number], trajectory.phases[number]
    abscissas, weights = np.polynomial.legendre.leggauss(GAUSS_POINTS)
    tau = solved.grid.between((abscissas + 1) / 2)
    weights_in_tau = np.outer(np.diff(solved.grid.fractions), weights / 2).ravel()
    points = trajectory.points(model, number, solved.at(tau), tau)
    integrands = [term for quantity in phase.integrands.values() for term in quantity.expressions]
    return solved.duration * (weights_in_tau @ phase.traced.evaluator(integrands, own=True)(points))
