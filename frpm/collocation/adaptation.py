"""Adaptive refinement: solve on finer meshes until the error estimate is under the accuracy.

This file decides what to run next and when to stop. `refinement.py` chooses each new mesh. However
a refinement ends, its result is the most accurate solution that converged.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from frpm.collocation import meshes
from frpm.collocation.assessment import accuracy_missed, cut_short, failure_on
from frpm.collocation.chatter import chattering, stretches_to_calm
from frpm.collocation.refinement import Refiner
from frpm.collocation.run import (
    ROUGH_TOL,
    WARM_BARRIER,
    CollocationAttempt,
    CollocationTrial,
    SolveTrial,
    run,
    run_from_the_guess,
    warm_trial,
)
from frpm.integration.events import fixed_time_events
from frpm.model.guesses import Guess
from frpm.solution.accuracy import shortfall
from frpm.solution.assessment import Finding
from frpm.solution.grid import Grid, Mesh, node_count
from frpm.solution.minimum_principle import hamiltonian_variation
from frpm.solvers.nlp import SolverError
from frpm.strategy.budget import Budget
from frpm.strategy.optimality import is_better
from frpm.strategy.rescaling import rescaled

MAX_MESHES = 30  # a smooth problem needs under ten
MAX_NODES = 20_000  # in a refined mesh; one that needs more is not being helped by them ...
NODES_PER_EVENT = 10  # ... unless it has time events, for each of which it may have these more
LARGE_ERROR = 2e-2  # relative, in the states: the solver then has far to go on the next mesh
LARGE_ERROR_BARRIER = 1e-4  # which gives it the room to go there
# Otherwise the barrier falls with the error, or each mesh would settle anew along flat directions.
BARRIER_PER_ERROR = 1e-4
MIN_BARRIER = 1e-8
FEW_ACCEPTABLE_STEPS = 2
# With this error a solution is no trajectory. If none has had less, the guess is the better start.
MEANINGLESS = 0.5
MISLEADING_CHATTER = 1e-3  # relative, in the objective: cure it before judging the mesh

# ρ of a moving mesh (`stretching.py`), over the objective. It is at least this, and at least the
# second figure times the error, or the solver would stretch segments to profit from their errors.
MESH_STIFFNESS = 1e-2
STIFFNESS_PER_ERROR = 30.0

# Refinement gives up when, since the error last fell by MIN_GAIN, it has tried PATIENCE meshes and
# done FUTILE_WORK times all its work before. Work is nodes times iterations. The error often stands
# still while a break closes in on a switch, so less than CHEAP_WORK, about a second's, is free.
MIN_GAIN = 2.0
PATIENCE = 5
FUTILE_WORK = 2.0
CHEAP_WORK = 3e5


class _GivingUp(Exception):
    """Why refinement ends short of the accuracy."""


class StagnationCheck:
    """Keeps the best attempt of a refinement, and notices when finer meshes bring no better one."""

    def __init__(self, first: CollocationAttempt, accuracy: float, budget: Budget) -> None:
        self.best, self._accuracy, self._budget = first, accuracy, budget
        self._least_miss = self._miss_at_progress = math.inf
        self._work_at_progress = self._meshes_since = 0

    def add(self, attempt: CollocationAttempt) -> None:
        miss = shortfall(attempt.trial.mesh, attempt.errors, self._accuracy)
        self._meshes_since += 1
        if miss <= self._least_miss:
            self.best, self._least_miss = attempt, miss
        if miss * MIN_GAIN <= self._miss_at_progress:
            self._miss_at_progress, self._work_at_progress = miss, self._work()
            self._meshes_since = 0

    def is_costly(self) -> bool:
        return self._work() > CHEAP_WORK

    def is_labouring(self) -> bool:
        """Whether the last mesh brought no progress, in a solve that is no longer cheap."""
        return self._meshes_since > 0 and self.is_costly()

    def has_stagnated(self) -> bool:
        wasted = self._work() - self._work_at_progress
        is_futile = wasted > max(CHEAP_WORK, FUTILE_WORK * self._work_at_progress)
        return is_futile and self._meshes_since >= PATIENCE

    def reason(self) -> str:
        return f"{self._meshes_since} more meshes did not halve the error"

    def _work(self) -> int:
        return sum(step.nodes * step.iterations for step in self._budget.history)


class Adaptation:
    """One refinement, from the attempt on the first mesh. `finish` completes that on each mesh."""

    def __init__(
        self,
        first: CollocationAttempt,
        solve: SolveTrial,
        finish: Callable[[CollocationAttempt], CollocationAttempt],
        budget: Budget,
    ) -> None:
        assert first.trial.options.accuracy is not None
        self._accuracy = first.trial.options.accuracy
        self._solve, self._complete, self._budget = solve, finish, budget
        self._must_scan, self._may_start_again = False, isinstance(first.trial.guess, Guess)
        self._moves, self._moving_gains = 0, True  # until a moving mesh has brought nothing
        self._unmoved: CollocationAttempt | None = None  # met the accuracy, before such a move
        self._attempt = self._finish(first)
        self._last = self._attempt.trial  # each trial derives from this one
        self._refiner = Refiner(first.trial.model, self._accuracy)
        self._stagnation = StagnationCheck(self._attempt, self._accuracy, budget)

    def refined(self) -> CollocationAttempt:
        """An attempt that meets the accuracy, or the best one with a finding on why it does not."""
        while not (attempt := self._attempt).falls_short:
            self._stagnation.add(attempt)
            try:
                if (finer := self._next_attempt()) is None:
                    break
                finer = self._finish(finer)
                if finer.converged:
                    self._attempt, self._last = finer, finer.trial
                elif self._budget.interrupted:
                    where = f"in a run on {node_count(finer.trial.mesh)} nodes"
                    return cut_short(self._stagnation.best, self._budget, where)
                else:
                    return self._best(*failure_on(finer, self._stagnation.best))
            except (_GivingUp, SolverError) as reason:  # the mesh may have outgrown the solver
                return self._best(str(reason))
        return attempt

    def _finish(self, attempt: CollocationAttempt) -> CollocationAttempt:
        """Scan an attempt that seems to meet the accuracy, and all after one that did not."""
        attempt = self._complete(attempt)
        if attempt.converged and (self._must_scan or self._meets_the_accuracy(attempt)):
            attempt = attempt.scanned
            self._must_scan |= not self._meets_the_accuracy(attempt)
        return attempt

    def _meets_the_accuracy(self, attempt: CollocationAttempt) -> bool:
        return shortfall(attempt.trial.mesh, attempt.errors, self._accuracy) <= 1

    def _is_rough(self, attempt: CollocationAttempt) -> bool:
        return attempt.trial.tol > self._last.final_tol

    def _trial_on(self, mesh: Mesh, rough_tol: float, barrier: float) -> CollocationTrial:
        trial = warm_trial(self._last, self._attempt, mesh, rough_tol, barrier)
        if trial.scaling.least_stake and mesh is not self._attempt.trial.mesh:
            # That the optimum was at rest may have been an error of the last mesh.
            return replace(trial, scaling=replace(trial.scaling, least_stake=0.0))
        return trial

    def _next_attempt(self) -> CollocationAttempt | None:
        """None if the present attempt is the answer."""
        attempt, scaling = self._attempt, self._last.scaling
        mesh, errors = attempt.trial.mesh, attempt.errors
        self._last = rescaled(self._last, attempt)
        if self._meets_the_accuracy(attempt):
            if not self._is_rough(attempt):
                return self._better_on_a_moved_mesh()
            barrier = attempt.solved.result.multipliers.barrier
            barrier = barrier if self._last.scaling is scaling else WARM_BARRIER
            return self._solve(self._trial_on(mesh, 0.0, barrier))
        if self._refiner.rounds >= MAX_MESHES:
            raise _GivingUp(f"{MAX_MESHES} meshes were tried")
        if self._stagnation.has_stagnated():
            raise _GivingUp(self._stagnation.reason())
        if self._stagnation.best.errors.motion > MEANINGLESS and self._may_start_again:
            return self._started_again()
        if self._damps_more() and errors.objective > MISLEADING_CHATTER:
            return self._solve(self._trial_on(mesh, self._rough_tol(), LARGE_ERROR_BARRIER))
        if self._rough_tol():
            return self._solve(self._trial_on(self._finer_mesh(), ROUGH_TOL, LARGE_ERROR_BARRIER))
        if self._calms_more():
            return self._solve(self._trial_on(mesh, 0.0, WARM_BARRIER))
        error = shortfall(mesh, errors, self._accuracy) * self._accuracy
        barrier = float(np.clip(BARRIER_PER_ERROR * error, MIN_BARRIER, WARM_BARRIER))
        if attempt.status == "acceptable" and self._stagnation.is_costly():
            # More steps along a flat direction gain nothing, and raise new swings to be resolved.
            barrier = attempt.solved.result.multipliers.barrier
            self._last = replace(self._last, acceptable_steps=FEW_ACCEPTABLE_STEPS)
        trial = self._trial_on(self._finer_mesh(), 0.0, barrier)
        if not (self._moving_gains and self._is_stuck()):
            return self._solve(trial)
        moved = self._solve(self._moving(trial))
        self._moving_gains = is_better(moved, attempt)
        return moved

    def _rough_tol(self) -> float:
        return ROUGH_TOL if self._attempt.errors.motion > LARGE_ERROR else 0.0

    def _damps_more(self) -> bool:
        """Damp each control that chatters from now on. Returns whether one is new."""
        last, damped = self._last, self._last.damped
        found = chattering(last.model, last.scaling, self._attempt.trajectory, rates=True)
        self._last = replace(last, damped=damped | found)
        return not found <= damped

    def _calms_more(self) -> bool:
        """Likewise calm any chatter, once it has cost much work and the last mesh did not help."""
        attempt, calmed = self._attempt, self._last.calmed
        if not self._stagnation.is_labouring():
            return False
        found = stretches_to_calm(
            attempt.solved.model, attempt.errors.sizes, attempt.trajectory, self._accuracy, calmed
        )
        self._last = replace(self._last, calmed=calmed + found)
        return bool(found)

    def _started_again(self) -> CollocationAttempt:
        """The next mesh from the guess, or if that fails, from the present attempt after all."""
        finer = self._finer_mesh()
        cold = run_from_the_guess(self._last, self._attempt, finer, ROUGH_TOL, self._budget)
        if cold.converged or self._budget.interrupted:
            return cold
        self._may_start_again = False
        return self._solve(self._trial_on(finer, ROUGH_TOL, LARGE_ERROR_BARRIER))

    def _is_stuck(self) -> bool:
        """Whether the mesh holds a switch or a corner at the wrong time, by more than is estimated.

        The gain from moving it goes as the square of the variation in H.
        """
        solved, errors = self._attempt.solved, self._attempt.errors
        phases = list(range(len(errors.phases)))
        variation = hamiltonian_variation(solved.model, solved.sizes, solved.trajectory, phases)
        gain = variation**2 * max(solved.sizes.stake / errors.objective_size, 1.0)
        return gain > max(self._accuracy, errors.objective + errors.timing)

    def _moving(self, trial: CollocationTrial) -> CollocationTrial:
        errors = self._attempt.errors
        stiffness = max(MESH_STIFFNESS, STIFFNESS_PER_ERROR * errors.motion)
        stiffness *= errors.objective_size / trial.scaling.objective
        return replace(trial, mesh_stiffness=stiffness, note="with a moving mesh")

    def _better_on_a_moved_mesh(self) -> CollocationAttempt | None:
        """An attempt that gains more than its own errors by moving the mesh, if there is one."""
        attempt, budget = self._attempt, self._budget
        if not self._is_stuck():
            return None
        if self._unmoved and not is_better(attempt, self._unmoved):
            return None  # the last move's gain was an error of the mesh
        if self._moves >= MAX_MESHES:
            self._unmoved, self._stagnation.best = None, attempt
            raise _GivingUp(f"the objective still gained after {MAX_MESHES} moves of the mesh")
        self._moves += 1
        moved = run(self._moving(self._trial_on(attempt.trial.mesh, 0.0, WARM_BARRIER)), budget)
        if not is_better(moved, attempt):
            return moved if budget.interrupted else None
        self._unmoved, self._stagnation = attempt, StagnationCheck(moved, self._accuracy, budget)
        return moved

    def _finer_mesh(self) -> Mesh:
        attempt, model = self._attempt, self._last.model
        finer = self._refiner.refine(self._last.scaling, attempt.trajectory, attempt.errors)
        events = sum(len(fixed_time_events(model, k).switches) for k in range(len(finer)))
        most = min(MAX_NODES + NODES_PER_EVENT * events, meshes.MAX_NODES)
        entries = sum(map(meshes.block_entries, model.numeric.phases, (g.degrees for g in finer)))
        if node_count(finer) > most or entries > meshes.MAX_BLOCK_ENTRIES:
            raise _GivingUp(f"the next mesh, of {node_count(finer)} nodes, would be too large")
        if all(map(Grid.is_same_as, finer, attempt.trial.mesh)):
            raise _GivingUp("its segments cannot be made shorter")
        return finer

    def _best(self, reason: str, *remarks: Finding) -> CollocationAttempt:
        """The attempt with the least error, solved to the full tolerance if that can be had."""
        best = self._stagnation.best
        if self._unmoved and not is_better(best, self._unmoved):
            return self._unmoved
        if self._is_rough(best) and not self._budget.interrupted:
            finished = run(warm_trial(best.trial, best, best.trial.mesh), self._budget)
            best = self._finish(finished) if finished.converged else best
        return replace(best, findings=(*best.findings, accuracy_missed(best, reason), *remarks))
