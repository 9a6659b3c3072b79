"""Adaptive refinement: solve on finer meshes until the error estimate is under the accuracy.

This file decides what to run next and when to stop. `refinement.py` chooses each new mesh.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from frpm.collocation.assessment import accuracy_missed, cut_short
from frpm.collocation.chatter import ChatterCures
from frpm.collocation.meshes import MAX_BLOCK_ENTRIES, block_entries
from frpm.collocation.refinement import Refiner
from frpm.collocation.run import (
    ROUGH_TOL,
    WARM_BARRIER,
    CollocationAttempt,
    SolveTrial,
    warm_trial,
)
from frpm.solution.accuracy import shortfall
from frpm.solution.grid import Mesh, node_count
from frpm.solvers.nlp import SolverError
from frpm.strategy.budget import Budget
from frpm.strategy.rescaling import rescaled

MAX_MESHES = 30  # a smooth problem needs under ten
MAX_NODES = 20_000  # in a refined mesh; one that needs more is not being helped by them
LARGE_ERROR = 2e-2  # relative, in the states: the solver then has far to go on the next mesh
LARGE_ERROR_BARRIER = 1e-4  # which gives it the room to go there
MISLEADING_CHATTER = 1e-3  # relative, in the objective: cure it before judging the mesh

MIN_GAIN = 2.0  # the factor by which the error must fall, to count as progress
PATIENCE = 8  # meshes without progress, before refinement is given up
PATIENCE_WITH_CHATTER = 4  # likewise while a control chatters, which finer meshes seldom cure
# The error often stands still while a break closes in on a switch. That is cheap, so refinement is
# given up only on a mesh of this many nodes, which has grown by this factor to no avail.
LARGE_MESH = 1000
FUTILE_GROWTH = 2.0

_LIMITS = ("time_limit", "iteration_limit")


class _GivingUp(Exception):
    """Why refinement ends short of the accuracy."""


class StagnationCheck:
    """Keeps the best attempt of a refinement, and notices when finer meshes bring no better one."""

    def __init__(self, first: CollocationAttempt, accuracy: float) -> None:
        self.best, self._accuracy = first, accuracy
        self._least_miss = self._miss_at_progress = math.inf
        self._nodes_at_progress = self._nodes = self._meshes_since = 0

    def add(self, attempt: CollocationAttempt) -> None:
        miss = shortfall(attempt.trial.mesh, attempt.errors, self._accuracy)
        self._nodes = node_count(attempt.trial.mesh)
        self._meshes_since += 1
        if miss <= self._least_miss:
            self.best, self._least_miss = attempt, miss
        if miss * MIN_GAIN <= self._miss_at_progress:
            self._miss_at_progress, self._nodes_at_progress = miss, self._nodes
            self._meshes_since = 0

    def reason_to_stop(self, chatters: bool) -> str:
        meshes, nodes = self._meshes_since, self._nodes
        is_large = nodes >= max(LARGE_MESH, FUTILE_GROWTH * self._nodes_at_progress)
        if is_large and meshes >= (PATIENCE_WITH_CHATTER if chatters else PATIENCE):
            return f"{meshes} more meshes, of up to {nodes} nodes, did not halve the error"
        return ""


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
        self._must_scan = False
        self._attempt = self._finish(first)
        self._last = self._attempt.trial  # each trial derives from this one
        self._refiner = Refiner(first.trial.model, self._accuracy)
        self._cures = ChatterCures(first.trial.options, budget)
        self._stagnation = StagnationCheck(self._attempt, self._accuracy)

    def refined(self) -> CollocationAttempt:
        """An attempt that meets the accuracy, or the best one with a finding on why it does not."""
        fallback = self._attempt  # the last that was solved to the full tolerance, if any was
        while not (attempt := self._attempt).falls_short:
            fallback = fallback if self._is_rough(attempt) else attempt
            self._stagnation.add(attempt)
            try:
                if (finer := self._next_attempt()) is None:
                    break
                self._attempt = finer = self._finish(finer)
                self._last = finer.trial
                where = f"on the next mesh, of {node_count(finer.trial.mesh)} nodes"
                if finer.status in ("stalled", "iteration_limit") and not self._budget.interrupted:
                    raise _GivingUp(f"the solver did not converge {where}")
            except (_GivingUp, SolverError) as reason:  # the mesh may have outgrown the solver
                return self._best(fallback, str(reason))
            if not finer.converged and self._budget.interrupted in _LIMITS:
                return self._cut_short(attempt, where)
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

    def _solve_on(self, mesh: Mesh, rough_tol: float, barrier: float) -> CollocationAttempt:
        return self._solve(warm_trial(self._last, self._attempt, mesh, rough_tol, barrier))

    def _next_attempt(self) -> CollocationAttempt | None:
        """None if the present attempt is the answer."""
        attempt, scaling = self._attempt, self._last.scaling
        mesh, errors = attempt.trial.mesh, attempt.errors
        self._last = rescaled(self._last, attempt)
        if self._meets_the_accuracy(attempt):
            barrier = attempt.solved.result.multipliers.barrier
            barrier = barrier if self._last.scaling is scaling else WARM_BARRIER
            return self._solve_on(mesh, 0.0, barrier) if self._is_rough(attempt) else None
        if self._refiner.rounds >= MAX_MESHES:
            raise _GivingUp(f"{MAX_MESHES} meshes were tried")
        is_far = errors.motion > LARGE_ERROR
        tol, barrier = (ROUGH_TOL, LARGE_ERROR_BARRIER) if is_far else (0.0, WARM_BARRIER)
        chattering = self._cures.chattering_in(attempt, self._last.scaling)
        if not chattering <= self._last.damped:
            self._last = replace(self._last, damped=self._last.damped | chattering)
            if errors.objective > MISLEADING_CHATTER:
                return self._solve_on(mesh, tol, LARGE_ERROR_BARRIER)
        if (cured := self._cures.cured(self._last, attempt)) is not None:
            return cured
        if reason := self._stagnation.reason_to_stop(chatters=bool(chattering)):
            raise _GivingUp(reason)
        return self._solve_on(self._finer_mesh(), tol, barrier)

    def _finer_mesh(self) -> Mesh:
        attempt, phases = self._attempt, self._last.model.numeric.phases
        finer = self._refiner.refine(self._last.scaling, attempt.trajectory, attempt.errors)
        entries = sum(block_entries(phase, grid.degrees) for phase, grid in zip(phases, finer))
        if node_count(finer) > MAX_NODES or entries > MAX_BLOCK_ENTRIES:
            raise _GivingUp(f"the next mesh, of {node_count(finer)} nodes, would be too large")
        if all(np.array_equal(a.fractions, b.fractions) for a, b in zip(finer, attempt.trial.mesh)):
            raise _GivingUp("its segments cannot be made shorter")
        return finer

    def _best(self, fallback: CollocationAttempt, reason: str) -> CollocationAttempt:
        """The attempt with the least error, solved to the full tolerance if that can be had."""
        best = self._stagnation.best
        if self._is_rough(best):
            best = self._finish(self._solve(warm_trial(self._last, best, best.trial.mesh)))
        if not (best.converged or self._is_rough(fallback) or self._budget.interrupted):
            best = fallback
        if best.converged:
            return best.with_finding(accuracy_missed(best, reason))
        if self._budget.interrupted in _LIMITS:
            return self._cut_short(self._stagnation.best, f"after refinement ended, for {reason}")
        return best

    def _cut_short(self, attempt: CollocationAttempt, where: str) -> CollocationAttempt:
        """A solved mesh is worth more than a half-solved one, but the status tells of the limit."""
        assert self._budget.interrupted is not None
        stopped = attempt.with_status(self._budget.interrupted)
        return stopped.with_finding(cut_short(stopped, where))
