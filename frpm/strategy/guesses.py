"""An earlier trajectory, on any mesh and of any like problem, as a guess for this problem."""

from dataclasses import replace

import numpy as np

from frpm.errors import ProblemError
from frpm.model.guesses import Curve, Guess
from frpm.model.model import Model
from frpm.model.numeric_phase import NumericPhase
from frpm.model.numeric_problem import NumericProblem
from frpm.solution.grid import Mesh
from frpm.solution.trajectory import PhaseTrajectory, Trajectory, phase_trajectory


def matching_phases(
    numeric: NumericProblem, trajectory: Trajectory
) -> list[PhaseTrajectory] | None:
    """The trajectory's phase for each of the problem's: by name, else by position, else None."""
    by_name = {arc.name: arc for arc in trajectory.phases}
    if all(phase.name in by_name for phase in numeric.phases):
        return [by_name[phase.name] for phase in numeric.phases]
    return list(trajectory.phases) if len(by_name) == len(numeric.phases) else None


def as_guess(numeric: NumericProblem, trajectory: Guess | Trajectory) -> Guess:
    """A trajectory as a guess, matched by name. What it lacks keeps its declared guess."""
    if isinstance(trajectory, Guess):
        return trajectory
    timeline, parameters = numeric.timeline, numeric.parameters
    shared = [
        (name, variable.shape, arc.layout.shapes[name])
        for phase in numeric.phases
        for name, variable in phase.variables.items()
        for arc in trajectory.phases
        if name in arc.variables
    ]
    if not any(ours == theirs for _, ours, theirs in shared):
        names = ", ".join(trajectory.phases[0].variables)
        raise ProblemError(
            f"the guess is a solution of another problem: none of its variables ({names}) has "
            "the name and size of one here"
        )
    if (arcs := matching_phases(numeric, trajectory)) is not None:
        # Where this problem moves a phase's start, the phase keeps its length.
        instants = np.full(len(arcs) + 1, arcs[0].span[0])
        for k, arc in enumerate(arcs):
            instants = np.clip(instants, timeline.lower, timeline.upper)
            instants[k + 1] = arc.span[1] + (instants[timeline.starts[k]] - arc.span[0])
        curves = [_curve(p, [arc], np.array([0.0, 1.0])) for p, arc in zip(numeric.phases, arcs)]
    else:
        # The phases differ, so the whole of one span is laid over the whole of the other.
        ours, theirs = timeline.guess, trajectory.instants
        stretch = (theirs[-1] - theirs[0]) / ((ours[-1] - ours[0]) or 1.0)
        instants = np.clip(theirs[0] + (ours - ours[0]) * stretch, timeline.lower, timeline.upper)
        curves = []
        for k, phase in enumerate(numeric.phases):
            start, end = timeline.span(k, instants)
            curves.append(
                _curve(phase, trajectory.phases, (theirs - start) / ((end - start) or 1.0))
            )
    free = parameters.guess.copy()
    for name, part in parameters.free.slices.items():
        if np.size(known := trajectory.parameter.get(name, np.empty(0))) == part.stop - part.start:
            free[part] = np.ravel(known)
    return Guess(
        np.clip(instants, timeline.lower, timeline.upper),
        np.clip(free, parameters.lower, parameters.upper),
        tuple(curves),
    )


def with_its_resolution(numeric: NumericProblem, flown: Trajectory) -> Guess:
    """A propagated trajectory as a guess, which keeps the places of its points."""
    guess, arcs = as_guess(numeric, flown), matching_phases(numeric, flown)
    return replace(guess, points=tuple(arc.grid.fractions for arc in arcs)) if arcs else guess


def remainder_from(trajectory: Trajectory, time: float) -> Trajectory:
    """What is left of a trajectory from this time on, on the same mesh; itself if that is nothing.

    By Bellman's principle it is the optimum from its own state at that time.
    """
    arc = trajectory.phases[0]
    passed = (time - arc.span[0]) / (arc.duration or np.inf)
    if not 0 < passed < 1:
        return trajectory
    grid, tau = arc.grid, passed + (1 - passed) * arc.grid.fractions
    by_name = arc.layout.split(arc.at(tau))
    from_nodes = grid.interpolation(tau, nodes_only=True)
    # A density has jumps, so each point takes that of the nearest.
    nearest = np.interp(tau, grid.fractions, np.arange(len(tau))).round().astype(int)
    remainder = replace(
        arc,
        span=(time, arc.span[1]),
        state={name: by_name[name] for name in arc.state},
        control={name: by_name[name] for name in arc.control},
        rate={name: by_name[name] for name in arc.rate},
        costate={name: from_nodes @ values for name, values in arc.costate.items()},
        density={name: values[nearest] for name, values in arc.density.items()},
    )
    return replace(trajectory, phases=(remainder, *trajectory.phases[1:]))


def _curve(
    phase: NumericPhase,
    arcs: "list[PhaseTrajectory] | tuple[PhaseTrajectory, ...]",
    edges: np.ndarray,
) -> Curve:
    """A phase's variables from arcs that lie between these fractions of it."""
    if len(arcs) == 1 and list(edges) == [0, 1] and arcs[0].layout.slices == phase.layout.slices:
        return arcs[0].at

    def curve(fractions: np.ndarray) -> np.ndarray:
        values = phase.guess(fractions)
        owner = np.searchsorted(edges[1:-1], fractions)
        for k, arc in enumerate(arcs):
            own = (fractions[owner == k] - edges[k]) / ((edges[k + 1] - edges[k]) or 1.0)
            found = arc.at(np.clip(own, 0.0, 1.0))
            for name, shape in phase.layout.shapes.items():
                if arc.layout.shapes.get(name) == shape:
                    values[owner == k, phase.layout.slices[name]] = found[
                        :, arc.layout.slices[name]
                    ]
        return values

    return curve


def sampled(model: Model, guess: Guess, mesh: Mesh, within_bounds: bool = False) -> Trajectory:
    """A guess at the points of a mesh, as a trajectory with no multipliers."""
    arcs = []
    for k, (phase, grid) in enumerate(zip(model.phases, mesh)):
        values, span = guess.curves[k](grid.fractions), model.timeline.span(k, guess.instants)
        values = np.clip(values, phase.lower, phase.upper) if within_bounds else values
        arcs.append(phase_trajectory(model, k, grid, span, values, guess.parameters))
    return Trajectory(tuple(arcs), model.parameters.by_name(guess.parameters))
