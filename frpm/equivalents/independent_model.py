"""Build a model along one of its states, L, in place of time: for a transfer of many revolutions.

On a mesh in time, each revolution moves as soon as an earlier one changes, and so leaves the nodes
that resolved it. Along the true longitude it stays where it is. With the rate ω = dL/dt, which must
keep its sign, the time becomes a state, and every rate and integrand is divided by ω:

    dx/dL = f / ω,        dt/dL = 1 / ω,        ∫ g dt = ∫ g / ω dL.

So L and t change places: the variable that was L holds the time, with the time's end conditions. A
control with a rate limit becomes a state, and its rate a control, since that rate too is divided.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from frpm.autodiff.rules import Scalar
from frpm.equivalents.monotone import position_of
from frpm.model.angles import full_turn
from frpm.model.constraints import slot_expressions
from frpm.model.declarations import Free
from frpm.model.ends_model import END, START, EndsLayout
from frpm.model.guesses import Guess
from frpm.model.limits import End, Limits
from frpm.model.model import Model
from frpm.model.numeric_phase import Variable
from frpm.model.phase_model import PhaseModel
from frpm.model.restated import (
    Function,
    Replay,
    RestatedEnds,
    RestatedPhase,
    declared_results,
    declared_slots,
    restated_model,
    restated_numbers,
)
from frpm.model.traced_functions import Expression, TracedFunctions


def order_of(phase: PhaseModel) -> np.ndarray:
    """A phase's variables in their new order. The states keep their places."""
    return np.r_[phase.integrated, phase.algebraic]


def model_along(source: Model, name: str, declared: Guess, start: Guess) -> Model:
    """The model along the state `name`, with this for its declared guess, traced near `start`."""
    phases = []
    for phase in source.phases:
        j, previous = position_of(phase, name), phase.numeric.previous
        first, last = source.timeline.span(phase.number, start.instants)
        phases.append(
            RestatedPhase(
                name=phase.name,
                source=phase,
                after=None if previous is None else source.phases[previous].name,
                times=_limits_of_the_state(phase, j, rises=last > first),
                variables=_variables(source, phase, j),
                function_of=partial(_per_unit_of_the_state, phase, j, np.sign(last - first)),
                has_running_cost=bool(phase.running_cost),
            )
        )
    numeric = restated_numbers(source, phases, source.parameters, declared, {})
    model = restated_model(source, numeric, phases, _ends(source, name, EndsLayout(numeric)), start)
    is_an_angle = full_turn(source.phases[0], position_of(source.phases[0], name)) is not None
    return replace(model, winds=is_an_angle and len(phases) == 1)


def _limits_of_the_state(phase: PhaseModel, j: int, rises: bool) -> dict[str, Free]:
    """Those on the ends of L, as the new phase's times. Its bounds can be met only there."""
    (lower, upper), (least, most) = (
        np.clip(np.array(phase.numeric.end_limits(side))[:, j], phase.lower[j], phase.upper[j])
        for side in (START, END)
    )
    if phase.numeric.previous is not None:
        return {"final_time": Free(lower=least, upper=most)}
    least, most = (max(least, lower), most) if rises else (least, min(most, upper))
    return {
        "initial_time": Free(lower=lower, upper=upper),
        "final_time": Free(lower=least, upper=most),
    }


def _variables(source: Model, phase: PhaseModel, j: int) -> dict[str, Variable]:
    """The phase's, with the time and its limits in the place of L."""
    (state, component), timeline = phase.numeric.components[j], source.timeline
    is_time = np.arange(len(state.continued)) == component

    def at_instant(instant: int, old: End) -> End:
        limits = _with_limit(
            old.limits, component, timeline.lower[instant], timeline.upper[instant]
        )
        return replace(old, limits=limits, guess=np.where(is_time, np.nan, old.guess))

    initial, final = state.ends
    clock = replace(
        state,
        unit="" if state.shape else source.problem.time_unit,
        limits=_with_limit(state.limits, component, -math.inf, math.inf),
        ends=(
            initial if phase.number else at_instant(0, initial),
            at_instant(phase.number + 1, final),
        ),
        declared_scale=np.where(is_time, np.nan, state.declared_scale),
    )
    own = phase.numeric.variables | {state.name: clock}
    states = {n: replace(v, kind="state") for n, v in own.items() if v.integrated}
    return states | {n: replace(v, kind="control") for n, v in own.items() if not v.integrated}


def _with_limit(limits: Limits, component: int, lower: float, upper: float) -> Limits:
    def replaced(side: tuple[Any, ...], limit: float) -> tuple[Any, ...]:
        return (
            *side[:component],
            None if math.isinf(limit) else float(limit),
            *side[component + 1 :],
        )

    return Limits(replaced(limits.lower, lower), replaced(limits.upper, upper))


def _per_unit_of_the_state(phase: PhaseModel, j: int, sign: float, chosen: range) -> Function:
    """These of the phase's results: divided by ω, unless they are path constraints.

    1/ω is written so that it is NaN where ω has lost its `sign`. A step of the solver across the
    pole, to where time runs backward, is then cut short.
    """
    results, is_per_time = declared_results(phase), chosen.start < phase.first_path_result
    evaluate = _function(
        phase.traced, results[chosen.start : chosen.stop] + [results[j]] * is_per_time
    )
    entries = np.r_[order_of(phase).argsort(), phase.width : phase.traced.width]
    entries[[j, phase.width]] = phase.width, j

    def function(point: Sequence[Scalar]) -> Sequence[Scalar]:
        values = evaluate([point[k] for k in entries])
        if not is_per_time:
            return values
        pace = float(sign) * np.exp(-np.log(float(sign) * values[-1]))
        return [pace if k == j else value * pace for k, value in zip(chosen, values)]

    return function


def _ends(source: Model, name: str, layout: EndsLayout) -> RestatedEnds:
    """The source's, with the instants and the ends of L changed over."""
    ends, variables, of_the_state = source.ends, [], []
    instants = [layout.variables(0, START)[position_of(source.phases[0], name)]]
    for k, phase in enumerate(source.phases):
        j, order = position_of(phase, name), order_of(phase).argsort()
        both = np.array([layout.variables(k, side)[order] for side in (START, END)])
        instants.append(both[END, j])
        both[:, j] = layout.instant(k, START), layout.instant(k, END)
        variables.append(both)
        of_the_state += [ends.layout.variables(k, side)[j] for side in (START, END)]
    free = layout.first_parameter + np.arange(source.parameters.free.size)
    entries = EndsLayout.pack(variables, np.array(instants), free)
    evaluate = _function(ends.traced, [*slot_expressions(declared_slots(ends)), ()])
    # An end of L that a free parameter limits is no bound on an instant.
    tied = (c for c in ends.scalar_constraints if c.parameter_terms)
    kept = [*ends.time_constraints, *(c for c in tied if c.expression[0][0] in of_the_state)]
    return RestatedEnds(
        entries=entries,
        function=lambda point: evaluate([point[k] for k in entries]),
        also_kept=kept,
    )


def _function(traced: TracedFunctions, expressions: Sequence[Expression]) -> Function:
    """The expressions as a function of a point. If they could not be traced, neither can it."""
    if (program := traced.program(expressions)) is not None:
        return Replay(program, traced.parameters.constant_values)
    evaluate = traced.evaluator(expressions)
    return lambda point: list(evaluate(np.array([[float(entry) for entry in point]]))[0])
