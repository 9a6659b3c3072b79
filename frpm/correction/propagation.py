"""`frpm.propagate`: a trajectory with its state transition tensors."""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, partial
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from frpm.correction.flows import Flow, Motion, held_sizes, typical
from frpm.correction.iteration import check_count
from frpm.correction.statement import component_names, motion_of, with_free
from frpm.correction.switches import first_jump
from frpm.integration.propagate import Path
from frpm.jacobian.graph import Program
from frpm.jacobian.monomials import size_fault
from frpm.model.declarations import State
from frpm.model.errors import Named, ProblemError, unknown_name
from frpm.model.fields import Layout
from frpm.model.limits import as_floats, read_numbers
from frpm.model.model import Model
from frpm.model.outline import outline
from frpm.model.problem import Problem

TIMES = ("initial_time", "final_time")
FINEST, COARSEST = 1e-15, 1e-2  # tolerances
SURVEY_TOLERANCE = 1e-6
SPAN_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class _Prepared:
    """`inputs` places the states, the parameters that vary and both times in one vector."""

    states: Layout
    inputs: Layout
    slopes: np.ndarray  # of the initial states
    variables: tuple[str, ...]
    tol: float
    sizes: np.ndarray
    compiled: Callable[[], Flow]


class Propagation:
    """A flight and the derivatives of its states in `variables`, up to `order`."""

    def __init__(self, prepared: _Prepared, inputs: np.ndarray, flow: Flow) -> None:
        self._prepared, self._inputs, self._flow = prepared, inputs, flow
        self.order, self.variables = self._flow.basis.order, prepared.variables
        self.initial_time, self.final_time = inputs[-2:].tolist()
        self._final = self._fly(dense=False).final.reshape(prepared.states.size, -1)

    def _fly(self, dense: bool) -> Path:
        prepared, count = self._prepared, self._prepared.states.size
        series = self._flow.basis.linear(self._inputs[:count], prepared.slopes)
        held = self._inputs[count:]
        return self._flow.fly(series, held, (0, 1), prepared.tol, prepared.sizes, dense=dense)

    @cached_property
    def _path(self) -> Path:
        return self._fly(dense=True)

    def _series(self, t: Any) -> np.ndarray:
        if t is None:
            return self._final
        times, duration = as_floats(t, "t"), self.final_time - self.initial_time
        margin = SPAN_ROUNDING * np.abs(self._inputs[-2:]).max()
        first, last = np.sort(self._inputs[-2:])
        if not ((times >= first - margin) & (times <= last + margin)).all():
            raise ProblemError(f"t must lie within the flight, from {first:.10g} to {last:.10g}")
        shares = np.clip((times - self.initial_time) / (duration or math.inf), 0, 1)
        return self._path.at(shares).reshape(times.shape + self._final.shape)

    @cached_property
    def time(self) -> np.ndarray:
        """The integrator's steps."""
        return np.interp(self._path.steps, (0, 1), self._inputs[-2:])

    @cached_property
    def state(self) -> Mapping[str, np.ndarray]:
        return self.at(self.time)

    @property
    def final_state(self) -> Mapping[str, Any]:
        return self.at(None)

    @property
    def transition(self) -> np.ndarray:
        """The state transition matrix: a row for each state, and a column for each variable."""
        return self.tensor(1)

    def at(self, t: Any) -> Mapping[str, Any]:
        """The states by name, at a time or at an array of times."""
        return Named(self._prepared.states.split(self.tensor(0, t)), "state")

    def tensor(self, order: int, t: Any = None) -> np.ndarray:
        """The states' derivative of this order, with no factorial, at the end or at times `t`."""
        order = check_count(order, "order", 0, self.order)
        if order and t is not None and set(TIMES) & set(self.variables):
            raise ProblemError("with a time in wrt, the tensors are those of the end: leave out t")
        return np.array(self._flow.basis.tensor(self._series(t), order))

    def predict(self, change: ArrayLike) -> np.ndarray:
        """The final states after this change of the variables, by the Taylor series."""
        delta = read_numbers(change, len(self.variables), "the change")
        terms = [
            delta[list(name)].prod() / math.prod(map(math.factorial, map(name.count, set(name))))
            for name in self._flow.basis.names
        ]
        return self._final @ terms

    def again(self, initial: Any = None, **changes: Any) -> "Propagation":
        """Fly from other values with no new trace: the states, a time or a parameter in `wrt`.

        The first call may compile the equations, so that later ones are fast.
        """
        prepared, inputs = self._prepared, self._inputs.copy()
        if isinstance(initial, Mapping):
            changes = {**initial, **changes}
        elif initial is not None:
            inputs[: prepared.states.size] = read_numbers(initial, prepared.states.size, "initial")
        for name, value in changes.items():
            if (part := prepared.inputs.slices.get(name)) is None:
                kind = "state, time or parameter in wrt"
                raise ProblemError(unknown_name(name, kind, prepared.inputs.slices))
            inputs[part] = read_numbers(value, part.stop - part.start, name)
        return Propagation(prepared, inputs, prepared.compiled())

    def __repr__(self) -> str:
        span = f"t = {self.initial_time:g} to {self.final_time:g}"
        return f"<Propagation: {span}, order {self.order} in {', '.join(self.variables)}>"


def propagate(
    dynamics: Callable[..., Any],
    initial: Mapping[str, ArrayLike] | ArrayLike,
    final_time: float,
    *,
    initial_time: float = 0.0,
    parameters: Mapping[str, Any] | None = None,
    order: int = 1,
    wrt: str | Sequence[str] | None = None,
    tol: float = 1e-12,
) -> Propagation:
    """Integrate `dynamics(t, x, u, p)` with its state transition tensors. `u` is empty.

    Args:
        initial: The initial states by name, or an array, which is one state named "x".
        order: The highest derivative, or 0 for none.
        wrt: What to differentiate in: names of states and parameters, "initial_time" and
            "final_time". The default is every state.
        tol: The relative error allowed in a step, for the states and the tensors alike.

    A flight that cannot reach its end raises an `ArithmeticError` that gives the time and cause.
    """
    order = check_count(order, "order", 0)
    if not isinstance(tol, Real) or not FINEST <= tol <= COARSEST:
        raise ProblemError(f"tol is {tol!r}; it must be from {FINEST:g} to {COARSEST:g}")
    states = _read_states(initial)
    span = [read_numbers(v, 1, name)[0] for v, name in zip((initial_time, final_time), TIMES)]
    problem = Problem(
        states={n: State(initial=v, size=v.size if v.ndim else None) for n, v in states.items()},
        parameters=parameters or {},
        initial_time=span[0],
        final_time=span[1] if span[1] != span[0] else span[0] + max(1.0, abs(span[0])),
        dynamics=dynamics,
    )
    names = _read_wrt(wrt, problem)
    model = Model(outline(with_free(problem, set(names) & set(problem.parameters))), "dual")
    motion, layout = motion_of(model), model.phases[0].states
    if order and model.untraced:
        raise ProblemError(
            f"dynamics cannot be traced, so it has no tensors. {model.untraced['dynamics']}"
        )

    shapes = layout.shapes | model.parameters.free.shapes | dict.fromkeys(TIMES, ())
    inputs = Layout(shapes, "input")
    start = np.hstack([*states.values(), model.parameters.guess, span])
    columns = [k for name in names for k in range(inputs.size)[inputs.slices[name]]]
    if fault := size_fault(len(columns), order):
        raise ProblemError(f"{fault}, or name fewer in wrt")
    slopes, count = np.eye(inputs.size)[:, columns], layout.size
    flow = Flow(motion, order, slopes[count:])
    reach = _survey(motion, start)
    sizes = flow.sizes(reach[:count], reach[columns])
    variables = tuple(component_names(inputs)[k] for k in columns)
    compiled = cache(partial(Flow, motion, order, slopes[count:], often=True))
    prepared = _Prepared(layout, inputs, slopes[:count], variables, float(tol), sizes, compiled)
    flight = Propagation(prepared, start, flow)
    _warn_of_jumps(flight, motion, reach, slopes.any(axis=1))
    return flight


def _read_states(initial: Any) -> dict[str, np.ndarray]:
    given = initial if isinstance(initial, Mapping) else {"x": initial}
    states = {n: as_floats(v, f"the initial value of {n!r}") for n, v in given.items()}
    for name, value in states.items():
        if value.ndim > 1 or not value.size or not np.isfinite(value).all():
            raise ProblemError(f"the initial value of {name!r} must be a finite number or vector")
    return states


def _read_wrt(wrt: Any, problem: Problem) -> list[str]:
    if wrt is None:
        return list(problem.states)
    names, known = [wrt] if np.ndim(wrt) == 0 else list(wrt), [*problem.states, *problem.parameters]
    for name in names:
        if name not in (*known, *TIMES):
            raise ProblemError(f"wrt: {unknown_name(name, 'state or parameter', [*known, *TIMES])}")
    if not names or len(set(names)) < len(names):
        raise ProblemError(f"wrt is {wrt!r}; it must hold at least one name, and each only once")
    return names


def _survey(motion: Motion, inputs: np.ndarray) -> np.ndarray:
    """The size of each input. A state that starts at zero shows its own only in a rough flight."""
    start, held = np.split(inputs, [len(motion.labels)])
    flow = Flow(motion, 0, np.zeros((len(held), 0)))
    path = flow.fly(start, held, (0, 1), SURVEY_TOLERANCE, typical(start), dense=True)
    return np.r_[typical(np.abs(path.at(path.steps)).max(axis=0)), held_sizes(held)]


def _warn_of_jumps(
    flight: Propagation, motion: Motion, reach: np.ndarray, varied: np.ndarray
) -> None:
    if not isinstance(motion.rates, Program) or not motion.branches:
        return
    count = len(motion.labels)
    parameters = np.tile(flight._inputs[count:-2], (len(flight.time), 1))
    points = np.column_stack([flight.tensor(0, flight.time), flight.time, parameters])
    moved = np.r_[reach[:count], reach[-1] * varied[-2:].any(), (reach * varied)[count:-2]]
    if found := first_jump(motion.rates, motion.constants, points, moved, flight.order):
        level, point = found
        what = f"derivative {level} of the rates jumps" if level else "the rates jump"
        warnings.warn(
            f"{what} at t = {point[count]:.6g}, so tensors of order {level + 1} and above are "
            "wrong from there on. Smooth the switch, or end the flight at it",
            RuntimeWarning,
            stacklevel=3,
        )
