"""What the model gives along a trajectory: outputs, the constraints' values, the Hamiltonian.

They are computed once and stored, so that a loaded solution has them without a model. With the
Radau weights w_k of the nodes on 0 <= tau <= 1, running cost L, dynamics f and costate lambda,

    integral of g = (tf - t0) sum_k w_k g(t_k, x_k, u_k, p)
    H = s L + lambda . f

where s is -1 if the objective is maximized, and 1 otherwise.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from frpm.model.constraints import slot_expressions
from frpm.model.ends_model import EndsLayout
from frpm.model.model import Model
from frpm.solution.fit import Estimates, Measured, measured, sampled_values
from frpm.solution.radau import quadrature
from frpm.solution.trajectory import Arrays, Trajectory


@dataclass(frozen=True)
class PhaseOutputs:
    """Those of one phase. The fields are stored in files under their names."""

    output: Arrays  # a row for each point
    path_constraint: Arrays  # likewise
    constraint: Arrays  # boundary and integral constraints, which have a single value
    hamiltonian: np.ndarray  # NaN if there are no costates


@dataclass(frozen=True)
class DerivedOutputs:
    phases: tuple[PhaseOutputs, ...]
    constraint: Arrays  # single values that belong to no one phase
    final_state: Arrays  # after any jump that follows the last phase
    measurement: Mapping[str, Measured] = field(default_factory=dict)
    estimates: Estimates | None = None  # of a fit that has converged


def derived_outputs(
    model: Model, trajectory: Trajectory, known: Sequence[Arrays] | None = None
) -> DerivedOutputs:
    """Evaluate the model at the trajectory's points and at the ends of its phases.

    `known` has each phase's integrals by name, if they are known better than by quadrature.
    """
    ends = model.ends
    values = [phase.values for phase in trajectory.phases]
    at_ends = EndsLayout.pack(values, trajectory.instants, trajectory.free_parameters(model))[None]

    # By the constraint's name and the phase's number. None stands for the sum over all phases.
    integrals: dict[tuple[str, int | None], np.ndarray] = {}
    evaluated, hamiltonians = [], []
    for phase, solved in zip(model.phases, trajectory.phases):
        grid = solved.grid
        points = trajectory.points(model, phase.number, solved.values, grid.fractions)
        at_points = phase.observe(points)
        for name in phase.integrands:
            integral = solved.duration * (quadrature(grid) @ at_points[name][grid.nodes])
            integrals[name, phase.number] = integral = (
                known[phase.number][name] if known else integral
            )
            integrals[name, None] = integrals.get((name, None), 0.0) + integral
        evaluated.append(at_points)
        hamiltonians.append(_hamiltonian(model, phase.number, trajectory, points))

    single: dict[int | None, dict[str, np.ndarray]] = {k: {} for k in (None, *range(len(values)))}
    for constraint in ends.constraints:
        value = ends.traced.evaluator(constraint.expressions)(at_ends).reshape(constraint.shape)
        integral = integrals.get((constraint.name, constraint.phase), np.zeros(()))
        single[constraint.phase][constraint.name] = value + integral
    at_given_times = sampled_values(model, trajectory)
    for sampled, found in at_given_times:
        if not sampled.is_measurement:
            single[sampled.given.owner][sampled.given.name] = found.reshape(
                -1, *sampled.quantity.shape
            )

    last = model.phases[-1]
    final_state = values[-1][-1, : last.states.size].copy()
    for jump in ends.jumps.get(None, []):
        final_state += ends.traced.evaluator(slot_expressions(jump.indices))(at_ends)[0]

    phases = tuple(
        PhaseOutputs(
            {name: at_points[name] for name in phase.outputs},
            {name: at_points[name] for name in phase.constraints},
            single[phase.number],
            hamiltonian,
        )
        for phase, at_points, hamiltonian in zip(model.phases, evaluated, hamiltonians)
    )
    return DerivedOutputs(
        phases, single[None], last.states.split(final_state), measured(at_given_times)
    )


@np.errstate(all="ignore")
def _hamiltonian(
    model: Model, number: int, trajectory: Trajectory, points: np.ndarray
) -> np.ndarray:
    """H at each point of a phase."""
    phase, solved = model.phases[number], trajectory.phases[number]
    if not solved.costate:
        return np.full(len(points), np.nan)
    evaluated, count = phase.rates_and_integrands(points), len(phase.rates)
    rates, running_cost = evaluated[:, :count], evaluated[:, count]
    costates = np.column_stack(list(solved.costate.values()))
    hamiltonian = model.sign * running_cost + (costates * rates).sum(axis=1)
    # The dynamics may be singular at the noncollocated end. H is then extrapolated there.
    extrapolated = solved.grid.extended(hamiltonian[solved.grid.nodes])
    return np.where(np.isfinite(hamiltonian), hamiltonian, extrapolated)
