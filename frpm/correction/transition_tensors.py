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
"""

import math
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
from numpy.typing import ArrayLike

from frpm.arguments import as_floats, whole_number
from frpm.autodiff.graph import Program
from frpm.autodiff.monomials import size_fault
from frpm.autodiff.taylor import at_an_edge
from frpm.correction.bvp import equations_of_motion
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
from frpm.integration.events import first_jump
from frpm.integration.ode import IntegrationFailure, ODESolution
from frpm.integration.variational import (
    EquationsOfMotion,
    VariationalEquations,
    parameter_and_time_sizes,
    typical_sizes,
)
from frpm.model.fields import Layout, component_names
from frpm.model.limits import read_numbers
from frpm.model.model import Model, as_points
from frpm.simulation.stops import missed_event
from frpm.solution.trajectory import FloatOrArray

TIMES = ("initial_time", "final_time")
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
    seed: np.ndarray  # Φ_1(t0), (states, variables)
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
        initial_time, final_time: The span.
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
        self.initial_time, self.final_time = inputs[-2:].tolist()
        self._final_series = self._integrate(dense=False).final.reshape(setup.states.size, -1)

    def _integrate(self, dense: bool) -> ODESolution:
        setup = self._setup
        initial, static = self._inputs[: setup.states.size], self._inputs[setup.states.size :]
        series = self._equations.basis.linear(initial, setup.seed)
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
        times, duration = as_floats(t, "t"), self.final_time - self.initial_time
        margin = SPAN_ROUNDING * np.abs(self._inputs[-2:]).max()
        first, last = np.sort(self._inputs[-2:])
        is_within = (times >= first - margin) & (times <= last + margin)
        if not is_within.all():
            raise ProblemError(
                f"t = {times[~is_within][0]:.10g} is outside the span of the propagation, which is "
                f"from {first:.10g} to {last:.10g}"
            )
        taus = np.clip((times - self.initial_time) / (duration or math.inf), 0, 1)
        return self._dense.at(taus).reshape(times.shape + self._final_series.shape)

    @cached_property
    def time(self) -> np.ndarray:
        """The times of the integrator's steps."""
        return np.interp(self._dense.steps, (0, 1), self._inputs[-2:])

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
                choice if a time is among the variables.

        Returns:
            An array with the axes of `t`, one for the states, and `order` for the variables.
        """
        order = whole_number(order, "order", 0, self.order)
        if order and t is not None and set(TIMES) & set(self.variables):
            raise ProblemError("with a time in wrt, the tensors are those of the end: leave out t")
        return np.array(self._equations.basis.tensor(self._series_at(t), order))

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
                parameter that is among the variables.

        Returns:
            A new `Propagation`, with the same order and variables.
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
        return Propagation(setup, inputs, setup.compiled_equations(), stops)

    def __repr__(self) -> str:
        span = f"t = {self.initial_time:g} to {self.final_time:g}"
        return f"<Propagation: {span}, order {self.order} in {', '.join(self.variables)}>"


def propagate_model(
    model: Model, inputs: np.ndarray, names: Sequence[str], order: int, tol: float
) -> tuple[Propagation, list[str]]:
    """A propagation with tensors in the named inputs, and a message for each doubt about them.

    `inputs` holds the initial states, the model's free parameters, and both times.
    """
    motion, states = equations_of_motion(model), model.phases[0].states
    if order and model.untraced:
        raise ProblemError(
            f"dynamics cannot be traced, so it has no tensors. {model.untraced['dynamics']}"
        )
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
    scales = np.r_[magnitudes, parameter_and_time_sizes(static)]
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
        seed=seed[:n],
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
        _jump_on_the_way(propagation, motion, inputs[n:-2], scales, is_varied),
        _infinite_derivative(motion, points, is_varied, order),
    ]
    return propagation, list(filter(None, doubts))


def _stops_of(searched: Searched) -> np.ndarray | None:
    """Where there are features, the steps that resolved them serve the series too."""
    return np.union1d(searched.stops, searched.propagation.steps) if len(searched.stops) else None


def _jump_on_the_way(
    propagation: Propagation,
    motion: EquationsOfMotion,
    parameters: np.ndarray,
    scales: np.ndarray,
    is_varied: np.ndarray,
) -> str:
    """A message if f or a derivative of it jumps at a time that the variables can move."""
    if not isinstance(motion.rates, Program) or not motion.has_branches:
        return ""
    n, times = len(motion.labels), propagation.time
    repeated = np.tile(parameters, (len(times), 1))
    points = np.column_stack([propagation.tensor(0, times), times, repeated])
    # How far a perturbation moves each of (x, t, p).
    perturbations = np.r_[scales[:n], scales[-1] * is_varied[-2:].any(), (scales * is_varied)[n:-2]]
    jump = first_jump(motion.rates, motion.constants, points, perturbations, propagation.order)
    if jump is None:
        return ""
    derivative, point = jump
    what = f"derivative {derivative} of the rates jumps" if derivative else "the rates jump"
    return (
        f"{what} at t = {point[n]:.6g}, so tensors of order {derivative + 1} and above are "
        "wrong from there on. Smooth the switch, or end the propagation at it"
    )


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
