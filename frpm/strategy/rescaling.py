"""Correct the solver's scales by the sizes of a solution (`solution/sizes.py`), and solve again.

The solver's tolerance applies to scaled quantities, so on scales that are far off it can stop
anywhere. Two figures in the solution's own sizes show whether it has: the violation of the NLP's
constraints, and the optimality gap. A solution is *settled* if both are small. Until then, the NLP
is centred on the solution, rescaled and solved again. A scale that the user declared stays.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from frpm.model.guesses import Guess
from frpm.model.model import Model
from frpm.scaling.scales import TOLERATED_MISFIT, Scaling, has_automatic_scale
from frpm.solution.radau import uniform_grid
from frpm.solution.sizes import SolutionSizes, solution_sizes, with_constraints
from frpm.solution.trajectory import Trajectory, phase_trajectory
from frpm.strategy.budget import Budget
from frpm.strategy.guesses import as_guess, matching_phases
from frpm.strategy.trial import Attempt, MeshT, SolvedT, Trial

NOTABLE_MISFIT = 3.0  # scales that change by less than this factor are not worth a new run
# The least and the most ratio of a size to its scale. Outside them, the scale is corrected.
Misfit = tuple[float, float]
FAILED = 1 / NOTABLE_MISFIT, NOTABLE_MISFIT  # for a solution that is not settled
GROWN = 0.0, TOLERATED_MISFIT  # for the next mesh: a large scale that works is left alone
OF_A_GUESS = 1e-3, TOLERATED_MISFIT  # for an earlier solution that is the guess
NOISE = 1e2  # times tol: the scaled violation and gap that a solver leaves, with a margin
# The verdict allows this many times that noise, or else the accuracy. It leaves room for a solver
# that rounding stops just short of its tolerance.
ALLOWANCE = 10.0
# A motion below the solver's noise is unknown, so a scale shrinks by at most that in one step. The
# step is kept between these two.
SHRINKAGE = 1e-6, 1e-2
ABOVE_ROUNDING = 5e6  # times its rounding level: on a smaller scale, that noise would exceed tol
MAX_PASSES = 16  # of rescaling on one mesh; each can gain six digits
MAX_GROWTHS = 5  # of those in which a variable may grow and gain, before it is taken to run away
MAX_RUNAWAYS = 2  # of those that may end as unbounded, before the problem is taken to be so
MAX_PASS_ITERATIONS = 300  # of an interior-point solver, as for a cold start
MAX_FINISHING_ITERATIONS = 50  # from a rough solution to the full tolerance; it takes about five
WRONG = 0.1  # with a violation or a gap this large, the multipliers are no help to the next run
MISSED = 1e-3  # of its size: a state that misses by this much shows a trajectory to be infeasible
RESTART_BARRIER = 1e-4  # of a run that starts without the multipliers
NOTHING = 1e-30  # if the stake is still noise when the gap has shrunk by this, there is none
SAMPLE_GRID = 4, 6  # the degree and the segments on which a guess of another problem is measured


def unsettled_by(attempt: Attempt[MeshT, SolvedT]) -> float:
    """The larger of the relative violation and the relative gap."""
    solved = attempt.solved
    return max(solved.violation, solved.relative_gap)


def is_settled(attempt: Attempt[MeshT, SolvedT], leads_on: bool = False) -> bool:
    """Whether the solver met its tolerance in the solution's own sizes too."""
    allowed = NOISE * attempt.trial.tol
    if leads_on:  # it then need only be far below the mesh's error, which refinement goes by
        errors, is_rough = attempt.errors, attempt.trial.tol > attempt.trial.final_tol
        of_the_mesh = 1.0 if is_rough else max(errors.largest, errors.limits)
        allowed = max(allowed, min(NOISE * allowed, WRONG * min(of_the_mesh, 1.0)))
    # The gap is a bound, and mostly far above the true loss, so it need only pass the verdict.
    enough = min(attempt.trial.options.accuracy or np.inf, ALLOWANCE * NOISE * attempt.trial.tol)
    solved = attempt.solved
    return solved.violation <= allowed and solved.relative_gap <= max(allowed, enough)


def corrected_scaling(
    model: Model, trajectory: Trajectory, sizes: SolutionSizes, tol: float, misfit: Misfit
) -> Scaling:
    """The scales `sizes.solver`, with those that are far off replaced; the same object if none."""
    old, natural, rounding = sizes.solver, sizes.natural, sizes.rounding
    (least, most), has_failed = misfit, misfit is FAILED
    if has_failed and (shrunk := _shrunk_where_missed(model, sizes)) is not None:
        return _with_constraint_scales(model, sizes, shrunk)
    if not sizes.stake:  # nothing has moved, which shows no scale to be too large
        least = 0.0
    shrinkage = float(np.clip(NOISE * tol, *SHRINKAGE))

    def corrected(
        scale: np.ndarray, found: np.ndarray, noise: np.ndarray, is_automatic: np.ndarray
    ) -> np.ndarray:
        # A solution that has passed its checks gives no reason to look below the solver's noise.
        is_visible = has_failed | (found > shrinkage * scale)
        found = np.maximum(np.maximum(found, shrinkage * scale), ABOVE_ROUNDING * noise)
        is_off = (found < least * scale) | (found > most * scale)
        return np.where(is_automatic & is_visible & is_off, found, scale)

    automatic = (has_automatic_scale(model, phase.number) for phase in model.phases)
    times, free = (
        np.isnan(owner.declared_scale) & (owner.lower < owner.upper)
        for owner in (model.timeline, model.parameters)
    )
    variables = list(
        map(corrected, old.variables, natural.variables, rounding.variables, automatic)
    )
    new = replace(
        natural,
        variables=variables,
        instants=corrected(old.instants, natural.instants, rounding.instants, times),
        parameters=corrected(old.parameters, natural.parameters, rounding.parameters, free),
    )
    new = _with_constraint_scales(model, sizes, new)
    if np.array_equal(new.of_ends(), old.of_ends()):
        # A link may have the scale of its larger side, and an obstacle that of its far field.
        now, before = (np.concatenate([s.end_constraints, *s.path_constraints]) for s in (new, old))
        is_loose = has_failed and (TOLERATED_MISFIT * now < before).any()
        new = new if is_loose else old
    if not (model.has_cost and trajectory.phases[0].costate):
        return new

    size = min(sizes.stake, sizes.size.objective)
    largest = NOTABLE_MISFIT * size if has_failed else TOLERATED_MISFIT * sizes.stake
    is_visible = has_failed or size > shrinkage * old.objective
    if is_visible and not size / TOLERATED_MISFIT <= old.objective <= largest:
        return replace(new, objective=max(size, shrinkage * old.objective))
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
        grid, spans = uniform_grid(*SAMPLE_GRID, True), guess.instants
        arcs = [
            phase_trajectory(
                model,
                k,
                grid,
                model.timeline.span(k, spans),
                curve(grid.fractions),
                guess.parameters,
            )
            for k, curve in enumerate(guess.curves)
        ]
    trajectory = Trajectory(tuple(arcs), model.parameters.by_name(guess.parameters))
    for _ in range(MAX_PASSES):
        sizes = solution_sizes(model, trial.scaling, trajectory)
        scaling = corrected_scaling(model, trajectory, sizes, trial.final_tol, OF_A_GUESS)
        if scaling is trial.scaling:
            break
        trial = replace(trial, scaling=scaling)
    return trial


def settled(
    attempt: Attempt[MeshT, SolvedT],
    run: Callable[[Trial[MeshT], Budget], Attempt[MeshT, SolvedT]],
    budget: Budget,
    leads_on: bool = False,
) -> Attempt[MeshT, SolvedT]:
    """The attempt, solved again on better scales until it is settled or none can be found.

    Less is asked of a run that `leads_on` to another.
    """
    passes = [attempt]
    while not budget.interrupted and _needs_a_pass(attempt, leads_on):
        if (limit := _without_a_size(passes)) is not None:
            return limit
        runs = (run(trial, budget) for trial in _next_passes(attempt) if not budget.interrupted)
        found = next((f for f in runs if f.converged or f.status == "unbounded"), None)
        if found is None or _gains_by_violation(attempt, found):
            break
        attempt = replace(found, objective_change=attempt.objective_change)
        passes.append(attempt)
    return attempt


def _needs_a_pass(attempt: Attempt[MeshT, SolvedT], leads_on: bool) -> bool:
    """A solver also calls a problem unbounded if a variable has only outgrown its scale."""
    if not attempt.converged:
        return attempt.status == "unbounded"
    if is_settled(attempt, leads_on):
        return False
    # If the mesh is the worse fault, its optimum may be a false one.
    return not attempt.errors.motion > max(WRONG, unsettled_by(attempt))


def _next_passes(attempt: Attempt[MeshT, SolvedT]) -> Iterator[Trial[MeshT]]:
    """The trials that may settle an attempt, in order."""
    trial, solved = attempt.trial, attempt.solved
    warm = attempt.next_trial(model=solved.model)
    if warm.is_interior_point:
        warm = replace(warm, max_iterations=MAX_PASS_ITERATIONS)
    if attempt.converged and trial.tol > trial.final_tol:
        # A rough solution's noise would pass for sizes, so it is first finished on its own scales.
        yield replace(warm, max_iterations=warm.max_iterations and MAX_FINISHING_ITERATIONS)
    scaling = corrected_scaling(solved.model, solved.trajectory, solved.sizes, trial.tol, FAILED)
    if scaling is solved.scaling:
        return
    warm = replace(warm, scaling=scaling, note="rescaled")
    if attempt.converged and unsettled_by(attempt) <= WRONG:
        yield warm
        return
    if attempt.converged:
        yield replace(warm, start=replace(solved.trajectory, barrier=None), barrier=RESTART_BARRIER)
    yield replace(warm, start=trial.guess)


def _gains_by_violation(before: Attempt[MeshT, SolvedT], after: Attempt[MeshT, SolvedT]) -> bool:
    """Whether a pass has traded the constraints for the objective, within the solver's tolerance.

    That can happen where the controls make only a tiny part of the states' motion. The multipliers
    from before the pass show what its violations are worth, unless a gap above the stake shows them
    to be noise.
    """
    old, new = before.solved, after.solved
    if not (before.converged and after.converged and old.gap < old.sizes.stake):
        return False
    if len(new.violations) != len(old.violations):  # shooting has added points to its limits
        return False
    multipliers = old.result.multipliers.constraints / old.by_constraint(old.scaling)
    added = np.maximum(new.violations - old.violations, 0.0)
    worth = old.scaling.objective * float(np.abs(multipliers) @ added)
    return old.sizes.of_objective(worth) > WRONG and new.violation > old.violation


def _without_a_size(passes: list[Attempt[MeshT, SolvedT]]) -> Attempt[MeshT, SolvedT] | None:
    """The outcome, if rescaling will never end: the solution grows, or shrinks to nothing."""
    first, last = passes[0], passes[-1]
    runaways = [attempt for attempt in passes if attempt.status == "unbounded"]
    if len(runaways) > MAX_RUNAWAYS:
        return runaways[0]
    if sum(map(_has_grown, passes, passes[1:])) >= MAX_GROWTHS:
        return last.with_status("unbounded")
    if first.converged and last.converged and last.solved.violation < MISSED:
        stake, gap = last.solved.sizes.stake, last.solved.gap
        if stake <= TOLERATED_MISFIT * gap < NOTHING * first.solved.gap:
            scaling = replace(first.trial.scaling, least_stake=first.trial.scaling.objective)
            solved = replace(first.solved, scaling=scaling)
            return replace(first, trial=replace(first.trial, scaling=scaling), solved=solved)
    return last if len(passes) > MAX_PASSES else None


def _has_grown(before: Attempt[MeshT, SolvedT], after: Attempt[MeshT, SolvedT]) -> bool:
    """Whether the objective improved as some variable outgrew both its size and its scale."""
    earlier = np.maximum(before.solved.sizes.size.of_ends(), before.solved.scaling.of_ends())
    is_better = after.solved.model.sign * (before.objective - after.objective) > 0
    return is_better and bool(
        (after.solved.sizes.size.of_ends() > TOLERATED_MISFIT * earlier).any()
    )
