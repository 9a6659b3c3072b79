"""The residual of a boundary value problem by single or multiple shooting, with its tensors."""

import dataclasses
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from frpm.correction.blocks import Block, assembled
from frpm.correction.flows import Flow, held_sizes, typical
from frpm.correction.iteration import Residual, Run, Settings, iterate
from frpm.correction.roots import differenced
from frpm.correction.statement import Statement
from frpm.correction.steps import Tensors
from frpm.correction.switches import first_jump
from frpm.integration.propagate import MOST_STEPS, IntegrationFailure, Path
from frpm.jacobian.graph import Program
from frpm.jacobian.monomials import Monomials, monomials
from frpm.jacobian.taylor import schedule
from frpm.jacobian.taylor_loops import series_function

# The integrator's tolerances. An error in the tensors slows convergence, and moves no root.
FOR_VALUES, FOR_TENSORS = 1e-13, 1e-10
MOST_RESCALINGS = 3
# A trial that takes this many times the steps of the last iterate has met a singularity.
STEP_GROWTH, LEAST_STEP_LIMIT = 10, 5_000
MISFIT = 2.0  # between the sizes at a root and those with which it was found


class Shooting(Residual):
    """x holds the unknowns and then, if there are several segments, the states at each one's end.

    The residual holds the conditions, then the gaps between segments, each over its typical size.
    While `plane` is a normal and a point, a last entry keeps x on that plane.
    """

    def __init__(self, statement: Statement, segments: int) -> None:
        self.statement, self.segments = statement, segments
        self.size, self.count = len(statement.motion.labels), statement.matrix.shape[1]
        self.width = self.count + (segments > 1) * segments * self.size
        self.shares = np.linspace(0.0, 1.0, segments + 1)
        self.plane: tuple[np.ndarray, np.ndarray] | None = None
        self.failure = ""  # why the latest flight fell short, if it did
        self._step_limit, self._steps = MOST_STEPS, 0
        self.is_exact = all(
            isinstance(part, Program) for part in (statement.motion.rates, statement.conditions)
        )
        self._state_sizes = np.ones(self.size)
        self._input_sizes = np.ones(len(statement.offset))
        self._row_sizes = np.ones(len(statement.condition_sizes) + self.width - self.count)
        # A segment's own variables: the unknowns, or its start and those that move a held value.
        held = statement.matrix[self.size :]
        self._shared = np.flatnonzero(held.any(axis=0))
        if segments > 1:
            held = np.hstack([np.zeros((len(held), self.size)), held[:, self._shared]])
        self._held_slopes, self.local_count = held, held.shape[1]
        self._flows: dict[int, Flow] = {}
        self._series: dict[Monomials, Callable[[np.ndarray], np.ndarray]] = {}

    def inputs(self, x: np.ndarray) -> np.ndarray:
        return self.statement.offset + self.statement.matrix @ x[: self.count]

    @property
    def sizes(self) -> np.ndarray:
        """The typical size of each entry of x."""
        own = self._input_sizes[np.abs(self.statement.matrix).argmax(axis=0)]
        return np.r_[own, np.resize(self._state_sizes, self.width - self.count)]

    def _flow(self, order: int) -> Flow:
        if order not in self._flows:
            self._flows[order] = Flow(self.statement.motion, order, self._held_slopes)
        return self._flows[order]

    def _starts(self, x: np.ndarray) -> np.ndarray:
        starts = np.concatenate([self.inputs(x)[: self.size], x[self.count :]])
        return starts.reshape(-1, self.size)[: self.segments]

    def fly(self, x: np.ndarray, dense: bool = False, most_steps: int = MOST_STEPS) -> Path:
        starts, held = self._starts(x), self.inputs(x)[self.size :]
        return self._flow(0).fly(
            starts[0],
            held,
            self.shares,
            FOR_VALUES,
            self._state_sizes,
            restarts=starts,
            dense=dense,
            most_steps=most_steps,
        )

    def started(self, unknowns: np.ndarray, states: np.ndarray) -> np.ndarray:
        """x, from guesses of the states at the segments' ends. A NaN is filled in by flying."""
        inputs = self.inputs(unknowns)
        state, held, x = inputs[: self.size], inputs[self.size :], [unknowns]
        for k, guess in enumerate(states if self.segments > 1 else ()):
            if np.isnan(guess).any():
                with suppress(IntegrationFailure):
                    span, sizes = self.shares[k : k + 2], typical(state)
                    state = self._flow(0).fly(state, held, span, FOR_TENSORS, sizes).final
            x.append(state := np.where(np.isnan(guess), state, guess))
        return np.concatenate(x)

    def _conditions(self, basis: Monomials, series: np.ndarray) -> np.ndarray:
        conditions, constants = self.statement.conditions, self.statement.motion.constants
        if not isinstance(conditions, Program):
            return conditions(series[:, 0])[:, None]
        if basis not in self._series:
            plan = schedule(conditions, basis.order)
            self._series[basis] = series_function(plan, basis, len(series), constants)
        return self._series[basis](series)

    def _condition_values(self, point: np.ndarray) -> np.ndarray:
        return self._conditions(monomials(0, 0), point[:, None])[:, 0]

    def values(self, x: np.ndarray) -> np.ndarray:
        try:
            path = self.fly(x, most_steps=self._step_limit)
            arrivals, self._steps, self.failure = path.arrivals, len(path.legs), ""
        except IntegrationFailure as failure:
            self.failure = str(failure)
            return np.full(len(self._row_sizes) + (self.plane is not None), np.nan)
        end = x[-self.size :] if self.segments > 1 else arrivals[0]
        value = self._condition_values(np.concatenate([end, self.inputs(x)]))
        if self.segments > 1:
            value = np.concatenate([value, arrivals.ravel() - x[self.count :]])
        value /= self._row_sizes
        return (
            value if self.plane is None else np.append(value, self.plane[0] @ (x - self.plane[1]))
        )

    def tensors(self, x: np.ndarray, value: np.ndarray | None, order: int) -> Tensors:
        if value is not None:
            self._step_limit = min(max(STEP_GROWTH * self._steps, LEAST_STEP_LIMIT), MOST_STEPS)
        if not self.is_exact:
            return differenced(lambda shift: self.values(x + shift), 0 * x, order, self.sizes)
        height = len(self._row_sizes) + (self.plane is not None)
        try:
            parts = self._single(x, order) if self.segments == 1 else self._multiple(x, order)
        except IntegrationFailure:
            return self.tensors(x, value, 1) if order > 1 else [np.full((height, len(x)), np.nan)]
        parts = [
            (row, s / self._row_sizes[row : row + len(s), None], b, m) for row, s, b, m in parts
        ]
        found = [
            assembled(height, [Block(row, basis.tensor(s, k), m) for row, s, basis, m in parts])
            for k in range(1, order + 1)
        ]
        gaps = np.arange(len(self.statement.condition_sizes), len(self._row_sizes))
        found[0][gaps, np.arange(self.count, self.width)] -= 1 / self._row_sizes[gaps]
        if self.plane is not None:
            found[0][-1] = self.plane[0]
        return found

    def _single(
        self, x: np.ndarray, order: int
    ) -> list[tuple[int, np.ndarray, Monomials, np.ndarray]]:
        """Each part has its first row, its series, their basis, and their variables from x."""
        flow, inputs = self._flow(order), self.inputs(x)
        series = flow.basis.linear(inputs, self.statement.matrix)
        sizes = flow.sizes(self._state_sizes, self.sizes)
        path = flow.fly(series[: self.size], inputs[self.size :], (0, 1), FOR_TENSORS, sizes)
        point = np.vstack([path.final.reshape(self.size, -1), series])
        return [(0, self._conditions(flow.basis, point), flow.basis, np.eye(self.count))]

    def _multiple(
        self, x: np.ndarray, order: int
    ) -> list[tuple[int, np.ndarray, Monomials, np.ndarray]]:
        flow, inputs, size, unit = self._flow(order), self.inputs(x), self.size, np.eye(self.width)
        moves = self.statement.matrix @ unit[: self.count]
        slopes = np.eye(size, self.local_count)
        starts = np.array([flow.basis.linear(start, slopes).ravel() for start in self._starts(x)])
        sizes = flow.sizes(self._state_sizes, np.r_[self._state_sizes, self.sizes[self._shared]])
        path = flow.fly(starts[0], inputs[size:], self.shares, FOR_TENSORS, sizes, restarts=starts)
        origins = [moves[:size], *np.split(unit[self.count :], self.segments)]
        parts, first = [], len(self.statement.condition_sizes)
        for k, arrival in enumerate(path.arrivals):
            local = np.vstack([origins[k], unit[self._shared]])
            parts.append((first + k * size, arrival.reshape(size, -1), flow.basis, local))
        local, basis = (
            np.vstack([origins[-1], unit[: self.count]]),
            monomials(size + self.count, order),
        )
        point = basis.linear(np.r_[x[-size:], inputs], np.vstack([origins[-1], moves]) @ local.T)
        return [*parts, (0, self._conditions(basis, point), basis, local)]

    def rescale(self, x: np.ndarray) -> bool:
        """Take the sizes from the flight at x. Says whether one of the residual's has shrunk."""
        statement, inputs, size = self.statement, self.inputs(x), self.size
        declared = statement.state_sizes
        self._state_sizes = _or(declared, typical(np.abs(self._starts(x)).max(axis=0)))
        try:
            path = self.fly(x, dense=True)
        except IntegrationFailure:
            return False
        states = path.at(path.steps)
        self._state_sizes = _or(declared, typical(np.abs(states).max(axis=0)))
        self._input_sizes = np.r_[self._state_sizes, held_sizes(inputs[size:])]
        reach, point = np.r_[self._state_sizes, self._input_sizes], np.r_[path.final, inputs]
        (slopes,) = differenced(
            lambda shift: self._condition_values(point + shift), 0 * point, 1, reach
        )
        rows = np.nan_to_num(np.abs(slopes) * reach, posinf=0.0).max(axis=1)
        earlier, rows = self._row_sizes, _or(statement.condition_sizes, rows + (rows == 0))
        self._row_sizes = np.r_[rows, np.resize(self._state_sizes, self.width - self.count)]
        if self.is_exact and statement.motion.branches:
            self.is_exact = not self._jumps(states, path.steps, inputs[size:])
        return bool((earlier > MISFIT * self._row_sizes).any())

    def _jumps(self, states: np.ndarray, shares: np.ndarray, held: np.ndarray) -> bool:
        """Whether the rates jump on the way, which differences see and tensors do not."""
        motion, varied = self.statement.motion, self._held_slopes.any(axis=1)
        times = np.interp(shares, (0, 1), held[-2:])
        points = np.column_stack([states, times, np.tile(held[:-2], (len(times), 1))])
        sizes = self._input_sizes[self.size :] * varied
        reach = np.r_[self._state_sizes, sizes[-2:].max(), sizes[:-2]]
        assert isinstance(motion.rates, Program)
        return first_jump(motion.rates, motion.constants, points, reach, 1) is not None

    def solve(self, guess: np.ndarray, settings: Settings, residual: Residual | None = None) -> Run:
        """A wild guess has large sizes, so a root must also pass with the sizes that it has."""
        self._step_limit = MOST_STEPS
        self.rescale(guess)
        run = iterate(residual or self, guess, settings)
        for _ in range(MOST_RESCALINGS):
            if not (run.converged and self.rescale(run.x)):
                break
            left = settings.max_iterations - run.iterations
            more = iterate(
                residual or self, run.x, dataclasses.replace(settings, max_iterations=left)
            )
            iterates, norms = run.iterates[:-1] + more.iterates, run.norms[:-1] + more.norms
            run = dataclasses.replace(more, iterates=iterates, norms=norms)
        if not np.isfinite(run.norms[-1]) and self.failure:
            which = "an iterate" if run.iterations else "the guess"
            message = f"Not converged: {which} cannot be flown ({self.failure})."
            run = dataclasses.replace(run, message=message)
        return run


def _or(declared: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(declared), chosen, declared)
