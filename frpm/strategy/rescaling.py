"""Correct the solver's scales by the sizes of a solution (`solution/sizes.py`).

The first scales come from the guess and the bounds. Once there is a solution, each scale that is
far from its natural one is replaced, and the NLP is centred on the solution. A scale that the user
declared stays. How far is far depends on the occasion:

    the solver's tolerance did not hold (`settling.py`)     UNSETTLED
    the next mesh starts from this solution                 GROWN
    the solution of another problem is the guess            OF_A_GUESS
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from frpm.model.guesses import Guess
from frpm.model.model import Model
from frpm.scaling.scales import TOLERATED_MISFIT, Scaling, has_automatic_scale
from frpm.solution.radau import uniform_grid
from frpm.solution.sizes import SolutionSizes, solution_sizes, with_constraints
from frpm.solution.trajectory import Trajectory
from frpm.strategy.guesses import as_guess, matching_phases, sampled
from frpm.strategy.trial import Attempt, MeshT, NLPSolution, SolvedT, Trial


class Misfit(NamedTuple):
    """The least and the most ratio of a size to its scale. Outside them, the scale is corrected."""

    least: float
    most: float


NOTABLE_MISFIT = 3.0  # scales that change by less than this factor are not worth a new run
UNSETTLED = Misfit(1 / NOTABLE_MISFIT, NOTABLE_MISFIT)
GROWN = Misfit(0.0, TOLERATED_MISFIT)  # a large scale that works is left alone
OF_A_GUESS = Misfit(1e-3, TOLERATED_MISFIT)
NOISE = 1e2  # times tol: the scaled violation and gap that a solver leaves, with a margin
# A motion below the solver's noise is unknown, so a scale shrinks by at most that in one step. The
# step is kept between these two.
SHRINKAGE = 1e-6, 1e-2
ABOVE_ROUNDING = 5e6  # times its rounding level: on a smaller scale, that noise would exceed tol
MAX_PASSES = 16  # of rescaling on one mesh; each can gain six digits
MISSED = 1e-3  # of its size: a state that misses by this much shows a trajectory to be infeasible
SAMPLE_GRID = 4, 6  # the degree and the segments on which a guess of another problem is measured


def corrected_scaling(
    model: Model, trajectory: Trajectory, sizes: SolutionSizes, tol: float, misfit: Misfit
) -> Scaling:
    """The scales `sizes.solver`, with those that are far off replaced; the same object if none."""
    if misfit is UNSETTLED and (shrunk := _shrunk_where_missed(model, sizes)) is not None:
        return _with_constraint_scales(model, sizes, shrunk)
    shrinkage = float(np.clip(NOISE * tol, *SHRINKAGE))
    new = _with_constraint_scales(model, sizes, _variable_scales(model, sizes, shrinkage, misfit))
    if np.array_equal(new.of_ends(), (old := sizes.solver).of_ends()):
        # A link may have the scale of its larger side, and an obstacle that of its far field.
        now, before = (np.concatenate([s.end_constraints, *s.path_constraints]) for s in (new, old))
        is_loose = misfit is UNSETTLED and (TOLERATED_MISFIT * now < before).any()
        new = new if is_loose else old
    if model.has_cost and trajectory.phases[0].costate:
        return _with_objective_scale(new, sizes, shrinkage, misfit)
    return new


def _variable_scales(
    model: Model, sizes: SolutionSizes, shrinkage: float, misfit: Misfit
) -> Scaling:
    """The corrected scales of the states, controls, times and parameters."""
    old, natural, rounding = sizes.solver, sizes.natural, sizes.rounding
    least = misfit.least if sizes.stake else 0.0  # if nothing has moved, no scale is too large

    def corrected(
        scale: np.ndarray, found: np.ndarray, noise: np.ndarray, is_automatic: np.ndarray
    ) -> np.ndarray:
        # A solution that has passed its checks gives no reason to look below the solver's noise.
        is_visible = (misfit is UNSETTLED) | (found > shrinkage * scale)
        found = np.maximum(np.maximum(found, shrinkage * scale), ABOVE_ROUNDING * noise)
        is_off = (found < least * scale) | (found > misfit.most * scale)
        return np.where(is_automatic & is_visible & is_off, found, scale)

    automatic = (has_automatic_scale(model, phase.number) for phase in model.phases)
    times, free = (
        np.isnan(owner.declared_scale) & (owner.lower < owner.upper)
        for owner in (model.timeline, model.parameters)
    )
    variables = list(
        map(corrected, old.variables, natural.variables, rounding.variables, automatic)
    )
    return replace(
        natural,
        variables=variables,
        instants=corrected(old.instants, natural.instants, rounding.instants, times),
        parameters=corrected(old.parameters, natural.parameters, rounding.parameters, free),
    )


def _with_objective_scale(
    new: Scaling, sizes: SolutionSizes, shrinkage: float, misfit: Misfit
) -> Scaling:
    """`new`, with the objective's scale replaced if it is far from the objective's size."""
    scale, size = sizes.solver.objective, min(sizes.stake, sizes.size.objective)
    largest = NOTABLE_MISFIT * size if misfit is UNSETTLED else TOLERATED_MISFIT * sizes.stake
    is_visible = misfit is UNSETTLED or size > shrinkage * scale
    if is_visible and not size / TOLERATED_MISFIT <= scale <= largest:
        return replace(new, objective=max(size, shrinkage * scale))
    return new


def _shrunk_where_missed(model: Model, sizes: SolutionSizes) -> Scaling | None:
    """The scales after an infeasible run, which shows only the size of the states that miss.

    An error carries over a link, so the phases before take the smaller scale too.
    """
    old, wanted = sizes.solver, []
    for missed, size in zip(sizes.missed, sizes.size.variables):
        wanted.append(np.where(missed > MISSED, size, np.inf))
    for row in reversed(model.ends.continuity_constraints):
        (earlier, i), (k, j) = map(model.ends.layout.variable_at, model.ends.sides_of(row))
        wanted[earlier][i] = min(wanted[earlier][i], wanted[k][j])
    variables = []
    for k, (scale, noise) in enumerate(zip(old.variables, sizes.rounding.variables)):
        found = np.maximum(wanted[k], ABOVE_ROUNDING * noise)
        is_off = has_automatic_scale(model, k) & (NOTABLE_MISFIT * found < scale)
        variables.append(np.where(is_off, found, scale))
    if all(map(np.array_equal, variables, old.variables)):
        return None
    return replace(old, offsets=sizes.size.offsets, variables=variables)


def _with_constraint_scales(model: Model, sizes: SolutionSizes, new: Scaling) -> Scaling:
    """Scale each constraint by its Jacobian at the solution, unless it has a declared scale."""
    new = with_constraints(model, sizes.durations, sizes.effects, new, if_flat=sizes.solver)
    groups = [*(phase.path_constraints for phase in model.phases), model.ends.scalar_constraints]
    noises = [*sizes.rounding.path_constraints, sizes.rounding.end_constraints]
    for scales, noise, constraints in zip(
        [*new.path_constraints, new.end_constraints], noises, groups
    ):
        declared = np.array([constraint.declared_scale for constraint in constraints])
        scales[:] = np.where(
            np.isnan(declared), np.maximum(scales, ABOVE_ROUNDING * noise), declared
        )
    return new


def with_obstacle_scales(scaling: Scaling, solved: NLPSolution) -> Scaling:
    """The scales with each obstacle's held near its size; the same object if they all are.

    A constraint's scale is its gradient times the variables' scales, and a small obstacle is far
    shallower than that. The solver's tolerance would let the path into it.
    """
    scales, noises = [], solved.sizes.rounding.path_constraints
    for phase, old, errors, noise in zip(
        solved.model.phases, scaling.path_constraints, solved.errors.phases, noises
    ):
        is_automatic = np.isnan([path.declared_scale for path in phase.path_constraints])
        most = np.maximum(TOLERATED_MISFIT * errors.obstacle_sizes, ABOVE_ROUNDING * noise)
        scales.append(np.where(is_automatic & (NOTABLE_MISFIT * most < old), most, old))
    is_same = all(map(np.array_equal, scales, scaling.path_constraints))
    return scaling if is_same else replace(scaling, path_constraints=scales)


def rescaled(last: Trial[MeshT], attempt: Attempt[MeshT, SolvedT]) -> Trial[MeshT]:
    """`last` with each scale raised that a converged attempt has outgrown; else itself."""
    solved = attempt.solved
    natural, old, size = solved.sizes.natural, solved.scaling, solved.sizes.size.objective
    ratio = max((natural.of_ends() / old.of_ends()).max(), size / old.objective)
    if max(ratio, old.objective / (solved.sizes.stake or np.inf)) <= TOLERATED_MISFIT:
        return last
    scaling = corrected_scaling(
        solved.model, solved.trajectory, solved.sizes, attempt.trial.tol, GROWN
    )
    return last if scaling is solved.scaling else replace(last, scaling=scaling)


def rescaled_for(trial: Trial[MeshT], earlier: Guess | Trajectory) -> Trial[MeshT]:
    """The trial with its scales corrected for its guess, which solves a like problem."""
    model, guess = trial.model, as_guess(trial.model.numeric, earlier)
    arcs = matching_phases(model.numeric, earlier) if isinstance(earlier, Trajectory) else None
    layouts = [phase.numeric.layout.slices for phase in model.phases]
    if arcs is None or [arc.layout.slices for arc in arcs] != layouts:
        trajectory = sampled(model, guess, (uniform_grid(*SAMPLE_GRID, True),) * len(layouts))
    else:
        trajectory = Trajectory(tuple(arcs), model.parameters.by_name(guess.parameters))
    for _ in range(MAX_PASSES):
        sizes = solution_sizes(model, trial.scaling, trajectory)
        scaling = corrected_scaling(model, trajectory, sizes, trial.final_tol, OF_A_GUESS)
        if scaling is trial.scaling:
            break
        trial = replace(trial, scaling=scaling)
    return trial
