"""The equations of one phase under its control law, in Python and as one traced graph.

With the law's command c(t, x), saturated at the bounds, the running cost L and the integrands g of
the integral constraints, the integrated vector y = (x, J, G) obeys

    dx/dt = f(t, x, u, p),    dJ/dt = L(t, x, u, p),    dG/dt = g(t, x, u, p),    u = c.

Where rate limits are enforced, each control that has one is integrated too, after G:

    du/dt = its upper limit               if c − u > ε
    du/dt = its lower limit               if u − c > ε
    du/dt = clip(dc/dt + (c − u)/τ)       otherwise.

So u slews until it meets its command, and then follows it for as long as the limits allow. The band
ε is as narrow as the accuracy, and the slow time constant τ only removes the drift within it.
Python has no dc/dt, so there du/dt = clip((c − u)/τ) with a τ that is negligible.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from frpm.arguments import ModelValue
from frpm.autodiff.graph import Graph, Program
from frpm.autodiff.kernels import compiled
from frpm.autodiff.plain_calls import PlainCall
from frpm.autodiff.tracing.rebinding import Rebinder
from frpm.errors import ProblemError
from frpm.forks import cached_property
from frpm.guidance.law import flying
from frpm.model import returns
from frpm.model.constraints import slot_expressions
from frpm.model.fields import Fields
from frpm.model.model import Model
from frpm.model.parameters import Parameters
from frpm.model.phase_model import PhaseModel
from frpm.model.traced_functions import TracedFunctions
from frpm.model.user_function import Callables, UserFunction
from frpm.simulation.controls import ControlLaw, Timing
from frpm.simulation.endings import Event
from frpm.simulation.loop_graph import LoopGraph, loop_graph

LAG = 1e-6  # τ in Python, as a fraction of the phase


class Setting(NamedTuple):
    """The numbers of one flight through a phase. In the graph's point they follow y and t."""

    timing: Timing
    free: np.ndarray  # the free parameters
    lower: np.ndarray  # the bounds of the controls, and then of the rates
    upper: np.ndarray
    band: np.ndarray  # ε, for each control that is integrated
    length: float  # the expected duration, as a magnitude
    origin: np.ndarray  # of y. The graph integrates the move from there

    def flat(self) -> np.ndarray:
        return np.concatenate([*self[:5], [self.length], self.origin])


class ClosedLoop:
    """One phase with its law and its event.

    Attributes:
        labels: The name of each entry of y, for messages.
        slewing: The numbers of the controls that are integrated.
        first_slewing: Their first place in y.
        command, event_program: The law's and the event's graph, or None if it has none.
    """

    def __init__(
        self,
        model: Model,
        phase: PhaseModel,
        law: ControlLaw,
        event: Event | None,
        rate_limits: bool,
    ) -> None:
        self.phase, self.law, self.event = phase, law, event
        self._direction = model.timeline.directions[phase.number]
        costs = (model.problem.running_cost, phase.numeric.declared.running_cost)
        self._running_costs = [cost for cost in costs if cost is not None]
        n, labels = phase.states.size, phase.integrated_labels
        self.slewing = phase.integrated[n:] - n if rate_limits else np.empty(0, dtype=int)
        integrands = phase.result_labels[len(phase.rates) + 1 : phase.first_path_result]
        self.labels = [*labels[:n], f"the cost{phase.numeric.place}", *integrands]
        self.first_slewing = len(self.labels)
        self.labels += labels[n:] if rate_limits else []
        self._rates = [*phase.rates[:n], *phase.results[len(phase.rates) : phase.first_path_result]]
        self.no_root = ""  # a sentence on the latest root that the model did not find

        self._traces: list[TracedFunctions] = []
        self.command = self._traced_command()
        self.event_program = self._traced_call(event, "txup", self._read_event) if event else None

    def holds_for(self, parameters: Parameters) -> bool:
        """Whether the graphs of the law and the event are valid for these values too."""
        return all(traced.holds_for(parameters) for traced in self._traces)

    # In Python

    def arguments(
        self, t: float, y: np.ndarray, p: Fields, setting: Setting
    ) -> tuple[float, Fields, Fields, Fields]:
        """(t, x, u, p), for a user's function."""
        applied = self.applied(self.commanded(t, y, p, setting), y, setting)
        return np.float64(t), self._x(y), Fields(self.phase.controls, applied), p

    def commanded(self, t: float, y: np.ndarray, p: Fields, setting: Setting) -> np.ndarray:
        """What the law asks for, before any limit."""
        return np.array(self.law(np.float64(t), self._x(y), p, setting.timing), dtype=float)

    def saturated(self, commanded: np.ndarray, setting: Setting) -> np.ndarray:
        """c, for one instant or for a row of each."""
        count = self.phase.controls.size
        return np.minimum(np.maximum(commanded, setting.lower[:count]), setting.upper[:count])

    def applied(self, commanded: np.ndarray, y: np.ndarray, setting: Setting) -> np.ndarray:
        """u, likewise."""
        controls = self.saturated(commanded, setting)
        if len(self.slewing):
            controls[..., self.slewing] = y[..., self.first_slewing :]
        return controls

    def rates(self, t: float, y: np.ndarray, p: Fields, setting: Setting) -> np.ndarray:
        """dy/dt, from the user's own functions."""
        phase, commanded = self.phase, self.commanded(t, y, p, setting)
        u = Fields(phase.controls, self.applied(commanded, y, setting))
        arguments, dynamics = (np.float64(t), self._x(y), u, p), phase.numeric.declared.dynamics
        assert dynamics is not None
        with PlainCall() as call:
            rates = returns.by_name(
                dynamics(*arguments), f"dynamics{phase.numeric.place}", phase.states
            )
            costs = (returns.one_number(f(*arguments), "running_cost") for f in self._running_costs)
            rates.append(sum(cost for (cost,) in costs))
            for name in phase.integrands:
                rates += returns.flatten(phase.sources[name](*arguments), f"constraint {name!r}")
        if call.failures:
            self.no_root = f". At t = {t:.9g}, {call.failures.pop()}"
        if len(self.slewing):
            gaps = self.saturated(commanded, setting)[self.slewing] - y[self.first_slewing :]
            limits = (bound[phase.controls.size :] for bound in (setting.lower, setting.upper))
            rates += np.clip(self._direction * gaps / (LAG * setting.length), *limits).tolist()
        return np.array(rates, dtype=float)

    def event_value(self, t: float, y: np.ndarray, p: Fields, setting: Setting) -> float:
        assert self.event is not None
        (value,) = self._read_event(self.event(*self.arguments(t, y, p, setting)), "")
        if np.isnan(value):
            raise ProblemError(f"the event{self.phase.numeric.place} is NaN at t = {t:.9g}")
        return float(value)

    def _read_event(self, result: object, _: str) -> list[ModelValue]:
        """It refuses a result that cannot cross zero."""
        values = returns.one_number(result, label := f"the event{self.phase.numeric.place}")
        if isinstance(values[0], bool | np.bool_):
            raise ProblemError(
                f"{label} returned True or False; return a number that crosses zero, such as "
                "x.h - 100"
            )
        return values

    def _x(self, y: np.ndarray) -> Fields:
        return Fields(self.phase.states, y[: self.phase.states.size].copy())

    # As graphs

    def _trace(self, function: UserFunction, samples: np.ndarray) -> Program | None:
        traced = TracedFunctions(self.phase.traced.parameters, samples)
        try:
            # Copies are called, so that a law which does keep a state starts its flight untouched.
            copies = Rebinder(stand_ins=False).rebind(function.functions)
            slots = traced.add(replace(function, functions=copies))
        except Exception:  # it is checked at points off the trajectory, where it need have no value
            return None
        self._traces.append(traced)
        return traced.program(slot_expressions(slots.indices))

    def _traced_call(
        self, function: Callable[..., object], letters: str, read: returns.Reader
    ) -> Program | None:
        """The graph, at the phase's point, of a function of the arguments with these letters."""

        def call(functions: Callables, point: np.ndarray, p: Fields) -> object:
            arguments = dict(zip("txup", self.phase.arguments(point, p)))
            with flying(self.phase.name):
                return functions[0](*(arguments[letter] for letter in letters))

        inputs, samples = range(self.phase.traced.width), self.phase.traced.samples
        wrapped = UserFunction("a law", ", ".join(letters), (function,), call, read, inputs)
        return self._trace(wrapped, samples)

    def _traced_command(self) -> Program | None:
        """The graph of the law, whose point is [x, t, timing, free parameters]."""
        phase, n = self.phase, self.phase.states.size
        if not phase.controls.size:
            return Graph().program([])

        def call(functions: Callables, point: np.ndarray, p: Fields) -> object:
            x, timing = Fields(phase.states, point[:n]), Timing(*point[n + 1 : n + 5])
            return functions[0](point[n], x, p, timing, functions[1:])

        known = phase.traced.samples
        timing = np.tile(phase.numeric.span, (len(known), 2))
        samples = np.hstack(
            [known[:, [*range(n), phase.width]], timing, known[:, phase.width + 1 :]]
        )
        functions: Callables = (self.law, *(function for function, _ in self.law.functions))
        inputs, signature = range(samples.shape[1]), "t, x, p, timing"
        return self._trace(
            UserFunction("a law", signature, functions, call, returns.flatten, inputs), samples
        )

    @cached_property
    def programs_to_search(self) -> list[Program | None]:
        """Those of the rates, the user's laws and the event, at the phase's point.

        They show where a pulse lies (`stops.py`). None stands for a function that is not traced.
        """
        traced = self.phase.traced
        programs = [traced.program([rate for rate in self._rates if traced.is_traced([rate])])]
        for function, count in (self.law.functions[k] for k in sorted(self.law.called)):
            programs.append(self._traced_call(function, "txp"[:count], _all_values))
        return programs + [self.event_program] * bool(self.event)

    def commands(
        self, times: np.ndarray, y: np.ndarray, parameters: Parameters, setting: Setting
    ) -> np.ndarray:
        """`commanded` at many instants, by the graph if there is one."""
        n = self.phase.states.size
        if self.command is None:
            p = parameters.fields(setting.free)
            return np.array([self.commanded(*instant, p, setting) for instant in zip(times, y)])
        points = np.empty((len(times), n + 5 + len(setting.free)))
        points[:, :n], points[:, n] = y[:, :n], times
        points[:, n + 1 :] = [*setting.timing, *setting.free]
        return compiled(self.command, parameters.constant_values)(points)

    @cached_property
    def graph(self) -> LoopGraph | None:
        """That of dy/dt and the event; None if anything that it needs is not traced."""
        rates, event = self.phase.traced.program(self._rates), self.event_program
        if rates is None or self.command is None or (self.event and not event):
            return None
        parts = rates, self.command, event, self.slewing.tolist()
        return loop_graph(self.phase, *parts, self._direction, not self.law.called)


def _all_values(result: object, label: str) -> list[ModelValue]:
    parts = result.values() if isinstance(result, Mapping) else [result]
    return [value for part in parts for value in returns.flatten(part, label)]
