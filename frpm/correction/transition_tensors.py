"""A propagation with its state transition tensors, which `frpm.propagate` returns.

For ẋ = f(x, t, p), let v hold the *variables*: any of the initial states, the parameters and the
two times. The state transition tensor of order k is

    Φ_k(t) = ∂ᵏx(t) / ∂vᵏ,    with no factorial.

Φ_1 is the state transition matrix. With f_k for the derivative tensors of f along the trajectory,
the tensors in the initial states obey the variational equations

    Φ̇_1 = f_1 Φ_1,    Φ̇_2 = f_1 Φ_2 + f_2[Φ_1, Φ_1],    ...

These are not written out. Each state is integrated as a truncated Taylor series in v, and the
chain rule on series gives every order at once (`integration/variational.py`). The final state
after a change δ of the variables is then

    x(tf) ≈ Σ_k Φ_k(tf)[δ, ..., δ] / k!

With `until`, tf is itself a function of v: the first zero of until(t, x(t; v), p). The tensors of
the end are then the total derivatives of x(tf(v); v), as in a Poincaré map. To first order,

    ∂tf/∂v = -(g_x Φ_1 + g_v) / ġ,    dx/dv = Φ_1 + f ∂tf/∂v.
"""

import math
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np
from numpy.typing import ArrayLike

from frpm.arguments import as_floats, whole_number
from frpm.autodiff.graph import Program
from frpm.autodiff.monomials import size_fault
from frpm.autodiff.taylor import at_an_edge
from frpm.correction.phases import equations_of_motion
from frpm.correction.propagator import (
    LOOSEST_TENSOR_TOLERANCE,
    SIZING_TOLERANCE,
    ErrorControl,
    Propagator,
    Searched,
)
from frpm.correction.state_sizes import samples_of
from frpm.errors import Named, ProblemError, unknown_name
from frpm.forks import cached_property
from frpm.integration.motion import EquationsOfMotion, typical_sizes
from frpm.integration.ode import IntegrationFailure, ODESolution
from frpm.integration.variational import SeriesSolution, VariationalEquations
from frpm.model.fields import Layout, component_names
from frpm.model.limits import read_numbers
from frpm.model.model import Model, as_points
from frpm.simulation.stops import missed_event
from frpm.solution.trajectory import FloatOrArray

TIMES = ("initial_time", "final_time")
UNTIL = "until"  # the name of the output as which the user's event function is traced
# The steps of a graph whose effect reaches far, so that step control sees it coming.
FAR_REACHING = frozenset(
    ["divide", "power", "log", "log1p", "sin", "cos", "tan", "arctan", "arctan2"]
)
SPAN_ROUNDING = 1e-12  # a time this far outside the span, relative to the times, counts as its end


class PropagationError(IntegrationFailure, ProblemError):
    """A propagation cannot reach its final time. It is an `ArithmeticError` too."""

    def __str__(self) -> str:
        return (
            f"the propagation cannot go on at t = {self.time:.6g}: {self.reason}. End it sooner "
            "with final_time to see how it got there"
        )


@contextmanager
def _failure_as_problem_error() -> Iterator[None]:
    try:
        yield
    except IntegrationFailure as failure:
        raise PropagationError(*failure.args) from None


class StatesByName(Named[FloatOrArray]):
    """States by name. It is its own `state`, so that it also reads like `Solution.at`'s result."""

    @property
    def state(self) -> "StatesByName":
        return self


@dataclass(frozen=True, eq=False)
class _Setup:
    """What a propagation shares with those that `again` makes from it."""

    states: Layout
    inputs: Layout  # the initial states, the parameters among the variables, and both times
    seed: np.ndarray  # the Jacobian of the inputs in the variables. Its first rows are Φ_1(t0)
    variables: tuple[str, ...]
    propagator: Propagator
    control: ErrorControl  # of the states alone
    series_control: ErrorControl  # of each entry of their series
    searches: bool  # whether `again` must search for pulses
    compiled_equations: Callable[[], VariationalEquations]  # compiles them at its first call


class Propagation:
    """What `frpm.propagate` returns: a trajectory, with the derivatives of its states.

    With n states and m variables, the tensor of order k has the shape (n, m, ..., m), with k axes
    of length m. Vectors count by component.

    Attributes:
        order: The highest order of the tensors.
        variables: The name of each variable with respect to which they are taken.
        initial_time, final_time: The span. With `until`, `final_time` is the time of that event.
        time: The times of the integrator's steps.
        state: By name, arrays along `time`.
        final_state: By name, the states at the final time.
        transition: The state transition matrix at the final time, (n, m).

    Example:
        For ẋ = -x², the final state is x₀ / (1 + x₀ t):

        >>> import frpm
        >>> decay = frpm.propagate(lambda t, x, u, p: -(x**2), [1.0], 1.0, order=2)
        >>> [round(decay.tensor(order).item(), 6) for order in (0, 1, 2)]
        [0.5, 0.25, -0.25]
        >>> decay.again([3.0]).final_state["x"].round(6).tolist()
        [0.75]
    """

    def __init__(
        self,
        setup: _Setup,
        inputs: np.ndarray,
        equations: VariationalEquations,
        stops: np.ndarray | None,
    ) -> None:
        self._setup, self._inputs, self._equations, self._stops = setup, inputs, equations, stops
        self.order, self.variables = equations.basis.order, setup.variables
        self.initial_time, self._horizon = inputs[-2:].tolist()
        solution, size = self._integrate(dense=False), setup.states.size
        self._final_series = solution.final.reshape(size, -1)
        self._time_series = equations.basis.linear(inputs[-1:], setup.seed[-1:])[0]
        self._steep = solution.steep if isinstance(solution, SeriesSolution) else None
        if setup.propagator.motion.until is not None:
            self._end_at_the_event(solution)
        self.final_time = float(self._time_series[0])

    def _end_at_the_event(self, solution: ODESolution) -> None:
        """Take the series of the final states and of the final time where `until` is zero."""
        at_event = solution.at_event if isinstance(solution, SeriesSolution) else None
        if solution.has_ended_early:  # with no derivatives
            at_event = np.append(solution.final, solution.steps[-1])[:, None]
        if at_event is None:
            raise ProblemError(
                f"until does not cross zero from t = {self.initial_time:g} to final_time = "
                f"{self._horizon:g}. It must return a number that changes sign, such as x.h and "
                "not x.h < 0. Give a further final_time, or leave out until to see the trajectory"
            )
        self._final_series, tau = at_event[:-1], at_event[-1]
        # t = t0 + τ·(horizon - t0), where τ is a series and t0 is linear in the variables.
        basis, of_start = self._equations.basis, self._setup.seed[-2]
        remaining = np.eye(basis.size)[0] - tau
        self._time_series = tau * self._horizon + remaining * self.initial_time
        for k, name in enumerate(basis.names):
            for place, variable in enumerate(name):  # Leibniz's rule
                if of_start[variable]:
                    lower = basis.names.index(name[:place] + name[place + 1 :])
                    self._time_series[k] += remaining[lower]

    def _integrate(self, dense: bool) -> ODESolution:
        setup = self._setup
        initial, static = self._inputs[: setup.states.size], self._inputs[setup.states.size :]
        series = self._equations.basis.linear(initial, setup.seed[: len(initial)])
        tol, sizes, rtol = setup.series_control
        with _failure_as_problem_error():
            return self._equations.integrate(
                series, static, (0, 1), tol, sizes, dense=dense, stops=self._stops, rtol=rtol
            )

    @cached_property
    def _dense(self) -> ODESolution:
        """A second integration with dense output, made only if a time within the span is read."""
        return self._integrate(dense=True)

    def _series_at(self, t: ArrayLike | None) -> np.ndarray:
        """The states' series, with the axes of `t` first. None stands for the final time."""
        if t is None:
            return self._final_series
        times, duration = as_floats(t, "t"), self._horizon - self.initial_time
        first, last = sorted((self.initial_time, self.final_time))
        margin = SPAN_ROUNDING * max(abs(first), abs(last))
        is_within = (times >= first - margin) & (times <= last + margin)
        if not is_within.all():
            raise ProblemError(
                f"t = {times[~is_within][0]:.10g} is outside the span of the propagation, which is "
                f"from {first:.10g} to {last:.10g}"
            )
        taus = np.clip(
            (times - self.initial_time) / (duration or math.inf), 0, self._dense.steps[-1]
        )
        return self._dense.at(taus).reshape(times.shape + self._final_series.shape)

    @cached_property
    def time(self) -> np.ndarray:
        """The times of the integrator's steps."""
        return np.append(
            np.interp(self._dense.steps[:-1], (0, 1), self._inputs[-2:]), self.final_time
        )

    @cached_property
    def state(self) -> Mapping[str, np.ndarray]:
        """By name, arrays along `time`."""
        return self.at(self.time)

    @property
    def final_state(self) -> StatesByName:
        """By name, the states at the final time."""
        return self.at(None)

    @property
    def transition(self) -> np.ndarray:
        """The state transition matrix: a row for each state, and a column for each variable."""
        return self.tensor(1)

    def at(self, t: ArrayLike | None) -> StatesByName:
        """The states at any times within the span.

        Args:
            t: A time, or an array of times.

        Returns:
            The states by name, with the axes of `t` first. Its `state` is the same mapping.
        """
        return StatesByName(self._setup.states.split(self.tensor(0, t)), "state")

    def tensor(self, order: int, t: ArrayLike | None = None) -> np.ndarray:
        """A state transition tensor: a derivative of the states, with no factorial.

        Args:
            order: From 0, which gives the states, up to the propagation's `order`.
            t: A time, or an array of times. The default is the final time, which is the only
                choice if a time is among the variables. Only with the default does the tensor
                include the move of the instant at which `until` is zero.

        Returns:
            An array with the axes of `t`, one for the states, and `order` for the variables.
        """
        order = whole_number(order, "order", 0, self.order)
        if order and t is not None and set(TIMES) & set(self.variables):
            raise ProblemError("with a time in wrt, the tensors are those of the end: leave out t")
        return np.array(self._equations.basis.tensor(self._series_at(t), order))

    def final_time_tensor(self, order: int = 1) -> np.ndarray:
        """A derivative of the final time, with no factorial: how the event of `until` moves.

        Args:
            order: From 0, which gives the final time, up to the propagation's `order`.

        Returns:
            An array with `order` axes for the variables.

        Example:
            A fall from the height h takes √(2h/g):

            >>> import frpm
            >>> fall = frpm.propagate(
            ...     lambda t, x, u, p: [x.v, -2.0], {"h": 4.0, "v": 0.0}, 10.0,
            ...     wrt="h", until=lambda t, x, u, p: x.h,
            ... )
            >>> round(fall.final_time, 9), fall.final_time_tensor().round(9).tolist()
            (2.0, [0.25])
        """
        order = whole_number(order, "order", 0, self.order)
        return np.array(self._equations.basis.tensor(self._time_series, order))

    def predict(self, change: ArrayLike) -> np.ndarray:
        """The final states after a change of the variables, by the Taylor series.

        Args:
            change: A value for each of `variables`.

        Returns:
            The states as one array, (n,).
        """
        delta = read_numbers(change, len(self.variables), "the change")
        # A series holds each distinct derivative once. Its term is Π δ_i^k_i / k_i!.
        terms = [
            delta[list(entry)].prod()
            / math.prod(math.factorial(entry.count(i)) for i in set(entry))
            for entry in self._equations.basis.names
        ]
        return self._final_series @ terms

    def again(
        self, initial: Mapping[str, ArrayLike] | ArrayLike | None = None, **changes: ArrayLike
    ) -> "Propagation":
        """Propagate from other values, without tracing the dynamics again.

        The first call may compile the equations, so that later ones are fast.

        Args:
            initial: New initial states: some or all by name, or all as one array.
            **changes: New values by name, for a state, "initial_time", "final_time", or a
                parameter that is among the variables. With `until`, "final_time" is the horizon.

        Returns:
            A new `Propagation`, with the same order, variables and `until`.
        """
        setup, inputs = self._setup, self._inputs.copy()
        if isinstance(initial, Mapping):
            changes = {**initial, **changes}
        elif initial is not None:
            inputs[: setup.states.size] = read_numbers(initial, setup.states.size, "initial")
        for name, value in changes.items():
            if (part := setup.inputs.slices.get(name)) is None:
                kind = "state, time or parameter in wrt"
                raise ProblemError(unknown_name(name, kind, setup.inputs.slices))
            inputs[part] = read_numbers(value, part.stop - part.start, name)
        stops = None
        if setup.searches:
            initial, static = np.split(inputs, [setup.states.size])
            with _failure_as_problem_error():
                searched = setup.propagator.searched(initial[None], static, setup.control)
            if searched.unresolved is not None:
                warnings.warn(
                    missed_event(searched.unresolved).message, RuntimeWarning, stacklevel=2
                )
            stops = _stops_of(searched)
        propagation = Propagation(setup, inputs, setup.compiled_equations(), stops)
        if doubt := propagation._steep_switch():
            warnings.warn(doubt, RuntimeWarning, stacklevel=2)
        return propagation

    def _steep_switch(self) -> str:
        """A message if a branch of the rates has no Taylor series at the switch where it ends."""
        if self._steep is None:
            return ""
        return (
            f"at the switch at t = {np.interp(self._steep, (0, 1), self._inputs[-2:]):.6g}, a rate "
            "has an infinite derivative, as sqrt's is at zero, so tensors of order 2 and above may "
            "be wrong or may not exist"
        )

    def __repr__(self) -> str:
        span = f"t = {self.initial_time:g} to {self.final_time:g}"
        return f"<Propagation: {span}, order {self.order} in {', '.join(self.variables)}>"


def propagate_model(
    model: Model, inputs: np.ndarray, names: Sequence[str], order: int, tol: float
) -> tuple[Propagation, list[str]]:
    """A propagation with tensors in the named inputs, and a message for each doubt about them.

    `inputs` holds the initial states, the model's free parameters, and both times. If the model has
    an output named UNTIL, the propagation ends at its zero.
    """
    motion, states = _with_until(equations_of_motion(model), model), model.phases[0].states
    for label, reason in model.untraced.items() if order else ():
        name = "dynamics" if label == "dynamics" else UNTIL
        raise ProblemError(f"{name} cannot be traced, so it has no tensors. {reason}")
    shapes = states.shapes | model.parameters.free.shapes | dict.fromkeys(TIMES, ())
    layout, n = Layout(shapes, "input"), states.size
    columns = [k for name in names for k in range(layout.size)[layout.slices[name]]]
    if fault := size_fault(len(columns), order):
        raise ProblemError(f"{fault}, or name fewer in wrt")

    seed = np.eye(layout.size)[:, columns]  # the Jacobian of the inputs in the variables
    equations = VariationalEquations(motion, order, seed[n:])
    propagator = Propagator(motion, np.array([0.0, 1.0]))
    starts, static = inputs[None, :n], inputs[n:]
    with _failure_as_problem_error():
        # A state that starts from zero shows its size only on the way.
        rough = propagator.searched(
            starts, static, ErrorControl(SIZING_TOLERANCE, typical_sizes(starts[0]))
        )
        control, noise = propagator.fitted_control(starts, static, tol, rough)
        searches = len(rough.stops) > 0 or not FAR_REACHING.issuperset(propagator.abrupt_steps)
        searched = propagator.searched(starts, static, control) if searches else rough
    states_on_the_way = samples_of(searched.propagation)
    magnitudes = typical_sizes(np.abs(states_on_the_way).max(axis=0))
    reached = motion.time_at(static, searched.propagation.steps[-1])
    scales = np.r_[magnitudes, motion.static_sizes(np.r_[static[:-1], reached])]
    sizes = equations.sizes(magnitudes, scales[columns])
    # The rounding of an offset leaves a derivative the same relative noise as a state.
    attainable = min((noise / magnitudes).max(), LOOSEST_TENSOR_TOLERANCE)
    if attainable > tol:
        ranges = np.r_[typical_sizes(np.ptp(states_on_the_way, axis=0)), scales[n:]]
        sizes = equations.sizes(magnitudes, ranges[columns]) * attainable / tol
    sizes[:, 0] = control.sizes
    setup = _Setup(
        states=states,
        inputs=layout,
        seed=seed,
        variables=tuple(component_names(layout)[k] for k in columns),
        propagator=propagator,
        control=control,
        series_control=control._replace(sizes=sizes),
        searches=searches,
        compiled_equations=cache(
            partial(VariationalEquations, motion, order, seed[n:], often=True)
        ),
    )
    propagation = Propagation(setup, inputs, equations, _stops_of(searched))
    is_varied = seed.any(axis=1)
    span = static[-2], static[-1]
    points = as_points(states_on_the_way, searched.propagation.steps, span, static[:-2])
    doubts = [
        "" if searched.unresolved is None else missed_event(searched.unresolved).message,
        propagation._steep_switch(),
        _infinite_derivative(motion, points, is_varied, order),
    ]
    return propagation, list(filter(None, doubts))


def _with_until(motion: EquationsOfMotion, model: Model) -> EquationsOfMotion:
    phase = model.phases[0]
    if (until := phase.outputs.get(UNTIL)) is None:
        return motion
    if len(until.expressions) > 1:
        raise ProblemError(f"until returns {len(until.expressions)} values; it must return one")
    program = phase.traced.program(until.expressions)
    return replace(motion, until=program or phase.traced.evaluator(until.expressions, nearby=True))


def _stops_of(searched: Searched) -> np.ndarray | None:
    """Where there are features, the steps that resolved them serve the series too."""
    return np.union1d(searched.stops, searched.propagation.steps) if len(searched.stops) else None


def _infinite_derivative(
    motion: EquationsOfMotion, points: np.ndarray, is_varied: np.ndarray, order: int
) -> str:
    """A message if f evaluates a function where its derivative is infinite, as sqrt's is at 0."""
    if order < 2:
        return ""
    assert isinstance(motion.rates, Program)
    n = len(motion.labels)
    is_perturbed = np.r_[[True] * n, is_varied[-2:].any(), is_varied[n:-2]]  # of (x, t, p)
    mask = sum(1 << k for k in np.flatnonzero(is_perturbed).tolist())
    found = np.argwhere(at_an_edge(motion.rates, motion.constants, points, order, mask))
    if not len(found):
        return ""
    point, state = found[0]
    return (
        f"at t = {points[point, n]:.6g} the rate of {motion.labels[state]} takes a root, a norm or "
        "the like where its derivative is infinite, as sqrt's is at zero, so tensors of order 2 "
        "and above may be wrong or may not exist. Write it without that there, for instance as a "
        "series in the squared norm"
    )
