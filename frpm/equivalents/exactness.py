"""How far the functions of a smooth equivalent are from the model's own, on a solution of it.

A fold is inexact where s⁺ and s⁻ are both above zero, and an angle where it is under θ₀
(`corners.py`). The measure is the largest of what the differences at the nodes add to a state or an
integral, what they add to the objective by the multipliers, and what they hide of a violated
constraint. Each is relative to the solution's own sizes.
"""

import numpy as np

from frpm.equivalents.smooth import SmoothEquivalent
from frpm.equivalents.switches import Stretch
from frpm.model.constraints import slot_expressions
from frpm.model.ends_model import EndsLayout
from frpm.model.restated import declared_results
from frpm.solution.phase_sizes import finite, hamiltonian_weights
from frpm.solution.radau import quadrature
from frpm.solution.sizes import SolutionSizes, relative
from frpm.solution.trajectory import Trajectory

ACTIVE = 1e-4  # of its size: a constraint on the ends that is this near its limit may be held there


@np.errstate(all="ignore")
def inexactness(smooth: SmoothEquivalent, trajectory: Trajectory, sizes: SolutionSizes) -> float:
    """`trajectory` and `sizes` are the equivalent's."""
    found = [
        _along_a_stretch(smooth, trajectory, sizes, number, k, stretch)
        for number, parts in enumerate(smooth.parts)
        for k, stretch in zip(parts, smooth.form.stretches[number])
        if smooth.form.corners_in(number)
    ]
    found += [_at_the_ends(smooth, trajectory, sizes)] if smooth.form.corners_in(None) else []
    in_objective = sizes.of_objective(sum(cost for cost, _ in found))
    return max([in_objective, *(other for _, other in found)])


def _along_a_stretch(
    smooth: SmoothEquivalent,
    trajectory: Trajectory,
    sizes: SolutionSizes,
    number: int,
    k: int,
    stretch: Stretch,
) -> tuple[float, float]:
    """In the objective's unit, and relative in the rest. Phase k is a stretch of phase `number`."""
    phase, arc, graph = smooth.model.phases[k], trajectory.phases[k], smooth.source.graphs[number]
    nodes, first = arc.grid.nodes, graph.first_limit
    points = trajectory.points(smooth.model, k, arc.values[nodes], arc.grid.fractions[nodes])
    exact = graph.values(smooth.own_points(number, points), stretch.held)[graph.results].T
    lifted = phase.traced.evaluator(declared_results(phase)[: len(graph.results)])(points)
    gaps, durations = finite(np.abs(exact - lifted)), abs(arc.duration) * quadrature(arc.grid)

    size, rounding = (s.variables[k][phase.integrated] for s in (sizes.size, sizes.rounding))
    worst = relative(durations @ gaps[:, : len(size)], size, rounding).max()
    integrands = slice(len(size) + 1, first)
    totals = durations @ np.abs(lifted[:, integrands])
    worst = max(worst, finite(durations @ gaps[:, integrands] / totals).max(initial=0.0))
    weights = [hamiltonian_weights(smooth.model, trajectory, k)[nodes, :first]]
    for name, quantity in smooth.source.model.phases[number].constraints.items():
        own, (lower, upper) = slice(first, first + len(quantity.expressions)), arc.limits[name]
        violations = np.clip(np.fmax(lower - exact[:, own], exact[:, own] - upper), 0, gaps[:, own])
        worst = max(worst, finite(violations / np.abs(exact[:, own]).max(axis=0)).max())
        weights.append(arc.density[name][nodes])
        first = own.stop
    return float(durations @ (np.abs(np.column_stack(weights)) * gaps).sum(axis=1)), float(worst)


def _at_the_ends(
    smooth: SmoothEquivalent, trajectory: Trajectory, sizes: SolutionSizes
) -> tuple[float, float]:
    ends, graph = smooth.model.ends, smooth.source.graphs[None]
    values, free = (
        [arc.values for arc in trajectory.phases],
        trajectory.free_parameters(smooth.model),
    )
    point = EndsLayout.pack(values, trajectory.instants, free)[None]
    slots = range(ends.traced.width, ends.traced.width + len(graph.results))
    exact = graph.values(point[:, smooth.entries(ends.layout)])[graph.results, 0]
    gaps = dict(zip(slots, exact - ends.traced.evaluator(slot_expressions(slots))(point)[0]))
    cost, *changes = (abs(sum(gaps.get(slot, 0.0) * c for slot, c in e)) for e in ends.results)
    lifted, worst = ends.traced.evaluator(ends.results[1:])(point)[0], 0.0
    for c, value, change, size in zip(
        ends.scalar_constraints, lifted, changes, sizes.size.end_constraints
    ):
        if min(value - c.lower, c.upper - value) <= change + ACTIVE * size:
            worst = max(worst, change / size)
    return cost, worst
