"""The ODE of one leg of a phase, in the normalized time τ.

The integrated vector y holds the states x, the running cost and the integrands of the integral
constraints. With F for the rates of all three, and T = tf - t0,

    dy/dτ = T·F(x, u(τ), t0 + τ·T, p),      u(τ) = Σ_m a_m·θ^m,      θ = (τ - τ_start)/length

A leg's *inputs* are the parameters of this ODE, in this order:

    a (by power m, then by control),  t0,  tf,  the free parameters that F reads,  τ_start,  length

So one compiled system serves every leg, on any knots. A control with a rate limit counts as a
state here, and its rate as the control.

If F may jump at an instant that can move, its branches are held (`integration/held_branches.py`).
The modes then follow the inputs.
"""

from functools import lru_cache
from typing import TypeVar

import numpy as np

from frpm.autodiff.differentiate import CACHED_MODELS
from frpm.autodiff.functions import Batch
from frpm.autodiff.graph import Program, replay
from frpm.autodiff.tracing.tracer import Tape, Tracer
from frpm.forks import cached_property
from frpm.integration.held_branches import HeldBranches, held_branches
from frpm.integration.ode import Guard, ODESystem, compiled_system, python_system
from frpm.integration.right_hand_sides import (
    in_normalized_time,
    in_physical_time,
    with_perturbations,
)
from frpm.integration.saltation import Saltation
from frpm.model.model import Model

LEG_INPUTS = 2  # the last inputs, τ_start and the length, on which no variable of the NLP acts


class LegDynamics:
    """A phase's ODE as systems for the integrator: `plain`, and `perturbed` for its derivatives.

    Args:
        model, number: The model, and the number of the phase.
        terms: The number of terms in a control's polynomial.
        scale: That of each entry of the phase's point, for the steps of differences.

    Attributes:
        size: The length of y.
        rates: The program of F, or None if it is not traced.
        parameters: The numbers of the free parameters that F reads.
        places: Where the states, the controls, t and those parameters are in the phase's point.
        input_count: The number of a leg's inputs.
        labels: The name of each entry of y.
        moving: The numbers of the inputs that can move.
    """

    def __init__(self, model: Model, number: int, terms: int, scale: np.ndarray) -> None:
        self._phase = phase = model.phases[number]
        self._terms, self._scale, self._model = terms, scale, model
        self.size = phase.first_path_result
        self._results = phase.results[: self.size]
        self.rates = phase.traced.program(self._results)
        self.is_traced = self.rates is not None

        first = phase.width + 1  # the place of the first parameter
        read = set(range(first, phase.traced.width))
        if self.is_traced:
            read &= {k for result in self._results for k in phase.traced.reads(result)}
        self.parameters = np.array(sorted(read), dtype=int) - first
        self.places = np.r_[phase.integrated, phase.algebraic, phase.width, first + self.parameters]
        self.input_count = terms * len(phase.algebraic) + 2 + len(self.parameters) + LEG_INPUTS
        self.labels = phase.integrated_labels + phase.result_labels[len(phase.rates) : self.size]

        timeline = model.timeline
        can_move = np.r_[
            np.tile((phase.lower < phase.upper)[phase.algebraic], terms),
            (timeline.lower < timeline.upper)[[timeline.starts[number], number + 1]],
            np.ones(len(self.parameters), dtype=bool),
        ]
        self.moving = np.flatnonzero(can_move)

    @cached_property
    def branches(self) -> HeldBranches | None:
        """The ODE with held modes, if it has events."""
        if not self.is_traced:
            return None
        perturbed = [*range(self.size), *(self.size + 1 + self.moving).tolist()]
        width = self.size + 1 + self.input_count
        return held_branches(self._own_program, width, sum(1 << k for k in perturbed))

    @property
    def located(self) -> frozenset[int]:
        """The states and parameters that its events read, as places in the phase's point."""
        if self.branches is None:
            return frozenset()
        n, first = (
            len(self._phase.integrated),
            self.branches.width - LEG_INPUTS - len(self.parameters),
        )
        places = dict(enumerate(self.places[:n].tolist()))
        places |= dict(enumerate((self._phase.width + 1 + self.parameters).tolist(), first))
        read = (step.data for step in self.branches.functions.steps if step.name == "variable")
        return frozenset(places[k] for k in read if k in places)

    @cached_property
    def guard(self) -> Guard | None:
        """What locates the events of `plain`."""
        if self.branches is None:
            return None
        system = compiled_system(self.branches.guard, self._model.parameters.constant_values)
        return Guard(system, self.branches.states)

    @cached_property
    def saltation(self) -> Saltation:
        """What carries derivatives across those events."""
        assert self.branches is not None
        return Saltation(self.branches, self._model.parameters.constant_values)

    @property
    def scheme(self) -> str:
        """The arithmetic that carries the perturbations: "dual" or "complex"."""
        return "complex" if self._model.scheme == "complex" and self.is_traced else "dual"

    @cached_property
    def plain(self) -> ODESystem:
        """The system of y."""
        if not self.is_traced:
            return python_system(self._untraced_rates, self.labels)
        return compiled_system(self._program, self._model.parameters.constant_values, self.labels)

    @cached_property
    def perturbed(self) -> ODESystem:
        """The system of y and δy. It takes the inputs and the modes, then their perturbations."""
        labels = [*self.labels, *(f"the sensitivity of {label}" for label in self.labels)]
        if not self.is_traced:
            return python_system(self._untraced_perturbed_rates, labels)
        count = self.input_count + (self.branches.count if self.branches else 0)
        program = with_perturbations(self._program, count, self.scheme)
        return compiled_system(program, self._model.parameters.constant_values, labels)

    @property
    def _program(self) -> Program:
        return self.branches.rates if self.branches else self._own_program

    @cached_property
    def _own_program(self) -> Program:
        counts = len(self._phase.integrated), len(self._phase.algebraic)
        return _leg_program(self.rates, tuple(self.places.tolist()), *counts, self._terms)

    @cached_property
    def _evaluate(self) -> Batch:
        """F from the user's own functions. Where they raise it is NaN, which shortens the step."""
        return self._phase.traced.evaluator(self._results, own=True, nearby=True)

    def _points(
        self, y: np.ndarray, tau: float, inputs: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The phase's point for each row of y and of the inputs, and a column of the durations."""
        phase, width = self._phase, len(self.places)
        states, times = list(y.T[: len(phase.integrated)]), np.full(len(y), tau)
        points = np.empty((len(y), width + 2))
        points.T[[*self.places, width, width + 1]] = _normalized_point(
            states, times, list(inputs.T), self._terms, len(phase.algebraic)
        )
        return in_physical_time(points, phase.width)

    @np.errstate(all="ignore")
    def _untraced_rates(self, runs: np.ndarray) -> np.ndarray:
        points, duration = self._points(runs, runs[0, self.size], runs[:, self.size + 1 :])
        return duration * self._evaluate(points)

    @np.errstate(all="ignore")
    def _untraced_perturbed_rates(self, runs: np.ndarray) -> np.ndarray:
        """T·F, and its perturbation T·F'·δ(point) + δT·F.

        The runs differ only in their perturbations, so one differenced Jacobian F' serves them all.
        """
        size, function = self.size, self._phase.function
        tau, (inputs, perturbations) = runs[0, 2 * size], np.hsplit(runs[:, 2 * size + 1 :], 2)
        point, duration = self._points(runs[:1], tau, inputs[:1])
        rates = self._evaluate(point)
        if not np.isfinite(rates).all():
            return np.full((len(runs), 2 * size), np.nan)
        # Within a given leg the point is linear in y and the inputs, so the same map perturbs it.
        perturbations = np.hstack([perturbations[:, :-LEG_INPUTS], inputs[:, -LEG_INPUTS:]])
        d_point, d_duration = self._points(runs[:, size:], tau, perturbations)
        jacobian = np.zeros((len(self._phase.results), point.shape[1]))
        jacobian[function.jacobian_pattern] = function.jacobian(point, self._scale)[0]
        d_rates = duration * (d_point @ jacobian[:size].T) + d_duration * rates
        return np.hstack([np.broadcast_to(duration * rates, d_rates.shape), d_rates])


Value = TypeVar("Value", Tracer, np.ndarray)  # a traced number, or its value in each run


def _normalized_point(
    states: list[Value], tau: Value, inputs: list[Value], terms: int, control_count: int
) -> list[Value]:
    """[x, u, τ, p, t0, tf] from a leg's inputs, with each control's polynomial by Horner's rule."""
    first_time = terms * control_count
    start, end, *parameters = inputs[first_time:-LEG_INPUTS]
    leg_start, leg_length = inputs[-LEG_INPUTS:]
    theta = (tau - leg_start) / leg_length
    controls: list[Value] = []
    for j in range(control_count):
        control, *lower_terms = reversed(inputs[j:first_time:control_count])
        for coefficient in lower_terms:
            control = control * theta + coefficient
        controls.append(control)
    return states + controls + [tau, *parameters, start, end]


@lru_cache(maxsize=CACHED_MODELS)
def _leg_program(
    rates: Program, places: tuple[int, ...], state_count: int, control_count: int, terms: int
) -> Program:
    """The program of dy/dτ in the variables [y, τ, inputs], from the program of F."""
    size, width, time = len(rates.levels[0]), max(places) + 1, state_count + control_count
    parameter_count = len(places) - time - 1
    input_count = terms * control_count + 2 + parameter_count + LEG_INPUTS
    tape = Tape()
    given = tape.inputs("variable", size + 1 + input_count)
    y, tau, inputs = given[:size], given[size], given[size + 1 :]
    values = _normalized_point(y[:state_count], tau, inputs, terms, control_count)
    point = [tape.zero] * (width + 2)  # zero stands for the parameters that F does not read
    for place, value in zip([*places, width, width + 1], values):
        point[place] = tape.node_of(value)
    normalized = in_normalized_time(rates, time, width)
    nodes = replay(tape, normalized, {"variable": point})
    return tape.program([nodes[k] for k in normalized.levels[0]])
