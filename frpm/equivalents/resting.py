"""Find where a solution would do better to rest on a switch's surface than to pass or leave it.

Where the branches on both sides lead to the surface g = 0, the motion can stay on it, as a block
does that dry friction holds. Its rates and its cost are then Filippov's mixture of the two sides:

    f = α f⁺ + (1 − α) f⁻,        with α such that dg/dt = 0.

A solver that holds one branch at a time never sees that choice. By the minimum principle it must
not lower the Hamiltonian, for any controls. This file tries some, where a solution is on a surface.
"""

import numpy as np

from frpm.equivalents.switches import Switches
from frpm.model.model import Model
from frpm.model.units import instant
from frpm.solution.assessment import Finding
from frpm.solution.phase_sizes import hamiltonian_weights
from frpm.solution.trajectory import Trajectory

BESIDE = 1e-2  # of the gap to the next point: the step to each side of a surface
TRIALS = 64  # sets of controls
NOTABLE = 0.05  # of the sum of H's terms: a smaller gain may come from that step

BETTER_AT_REST = (
    "It would be better to slide along the surface on which the model switches with {}, at t = "
    "{}{}. Give the slide a phase of its own, or blend the two sides with np.tanh."
)


@np.errstate(all="ignore")
def better_slide(
    model: Model, trajectory: Trajectory, number: int, switches: Switches
) -> Finding | None:
    """The first end of a segment, in this phase, at which a slide would lower H."""
    phase, arc = model.phases[number], trajectory.phases[number]
    points = trajectory.points(model, number, arc.values, arc.grid.fractions)
    weights = hamiltonian_weights(model, trajectory, number)[:, : phase.first_path_result]
    ends = arc.grid.firsts
    inward = np.where(ends > 0, ends - 1, 1)
    steps = BESIDE * (points[inward] - points[ends])
    steps[:, phase.algebraic] = 0.0
    is_on = switches.branches(points[ends] + steps) != switches.branches(points[ends] - steps)
    if not is_on.any():
        return None
    # Where the motion comes to rest at a free end, all of H's own terms may be zero.
    values = phase.function.values(points)[:, : weights.shape[1]]
    least = BESIDE * np.nan_to_num(np.abs(weights * values).sum(axis=1)).mean()
    for k, step in zip(ends[is_on], steps[is_on]):
        sides = np.array([points[k] + step, points[k] - step])
        terms = weights[k] * phase.function.values(sides[:1])[0, : weights.shape[1]]
        tried = np.repeat(sides, TRIALS, axis=0)
        tried[:, phase.algebraic] = np.tile(_controls(model, trajectory, number), (2, 1))
        results = phase.function.values(tried)
        node, approach = switches.approach(tried, results[:, : len(phase.rates)], arc.duration)
        here, there = np.split(results[:, : weights.shape[1]] @ weights[k], 2)
        share = approach[1] / approach.sum(axis=0)
        limits = [arc.limits[name] for name in phase.constraints]
        lower, upper = (np.hstack([[], *(own[side] for own in limits)]) for side in (0, 1))
        limited = results[:TRIALS, weights.shape[1] :][:, : len(lower)]
        holds = (approach > 0).all(axis=0) & ((lower <= limited) & (limited <= upper)).all(axis=1)
        gains = np.sign(arc.duration) * (terms.sum() - share * here - (1 - share) * there)
        if (gains[holds] > NOTABLE * max(np.abs(terms).sum(), least)).any():
            name, time = switches.label(node), float(points[k, phase.width])
            message = BETTER_AT_REST.format(repr(name), instant(time), phase.numeric.place)
            return Finding("sliding", message, name, phase.name, time)
    return None


def _controls(model: Model, trajectory: Trajectory, number: int) -> np.ndarray:
    """Rows of controls within their bounds, from zero to as large as the solution's."""
    phase = model.phases[number]
    largest = np.abs(trajectory.phases[number].values[:, phase.algebraic]).max(axis=0)
    shares = np.random.default_rng(0).uniform(-1, 1, (TRIALS, len(largest)))
    shares[0] = 0.0
    return np.clip(shares * largest, phase.lower[phase.algebraic], phase.upper[phase.algebraic])
