"""`frpm.simulate`: it checks the call, and `simulation/simulator.py` does the work."""

import time
from collections.abc import Mapping
from typing import TypeAlias

import numpy as np

from frpm.api.solution import Solution
from frpm.arguments import mapping, number_within
from frpm.errors import ProblemError
from frpm.guidance.law import FeedbackData
from frpm.model.limits import read_numbers
from frpm.model.numeric_problem import numeric_problem
from frpm.model.parameters import Parameters, ParameterValues, whole_values
from frpm.model.problem import Problem, check_problem
from frpm.simulation.controls import Commands, ControlInput
from frpm.simulation.endings import Until
from frpm.simulation.initial_states import INITIAL, split_values, with_initial_states
from frpm.simulation.result import simulation_result
from frpm.simulation.simulator import FlightOptions, Simulator
from frpm.solution.data import SolutionData

Controls: TypeAlias = (
    Commands | Mapping[str, ControlInput | Commands] | SolutionData | FeedbackData | None
)

FINEST_ACCURACY = 1e-10  # the integrator's tolerance is then near rounding
COARSEST_ACCURACY = 1e-2


def simulate(
    problem: Problem,
    *,
    controls: Controls = None,
    until: Until | Mapping[str, Until | None] | None = None,
    parameters: ParameterValues | None = None,
    horizon: float | Mapping[str, float | None] | None = None,
    accuracy: float = 1e-8,
    rate_limits: bool = False,
) -> Solution:
    """Propagate given controls or a feedback law through a problem's dynamics.

    Nothing is optimized. The propagation starts from the fixed initial time and states, and from
    the guess where they are free. Controls saturate at their bounds. Other limits are only checked.

    Args:
        problem: The problem whose dynamics are integrated.
        controls: A dict by control name. A value is a constant, a ramp `(first, last)`, a table
            `(times, values)`, or a function `f(t)`, `f(t, x)` or `f(t, x, p)`. One such function
            may return all the controls, in place of the dict. Either form may be given for each
            phase, in a dict by phase name. A solution or a `Feedback` supplies its own controls,
            free times and free parameters. A control that is left out takes its guess.
        until: The final time, or an event `f(t, x, u, p)` that ends the last phase when it crosses
            zero, or a dict of those by phase. By default a phase ends at its fixed or guessed time.
        parameters: New values for constants and free parameters, by name; and for initial states,
            as "h.initial".
        horizon: How long a phase waits for its event, or a dict of that by phase. The default is
            100 times the guessed duration.
        accuracy: The relative error allowed between the points of the result, from 1e-10 to 1e-2.
        rate_limits: Whether a control follows its command no faster than its rate limits allow.

    Returns:
        A solution with the status "simulated". Its message names the controls that saturated and
        the limits that were exceeded. It can be plotted, saved, and given to `solve` as a guess.

    Raises:
        ProblemError: If an argument is wrong, the integration cannot go on, or an event does not
            occur within the horizon.

    Example:
        A lander falls from 100 m under a constant thrust, until it reaches the ground.

        >>> import frpm
        >>> lander = frpm.Problem(
        ...     states={"h": frpm.State(initial=100), "v": frpm.State(initial=0)},
        ...     controls={"thrust": frpm.Control(lower=0, upper=4)},
        ...     final_time=frpm.Free(guess=10),
        ...     dynamics=lambda t, x, u, p: {"h": x.v, "v": u.thrust - 1.62},
        ... )
        >>> fall = frpm.simulate(lander, controls={"thrust": 1.12}, until=lambda t, x, u, p: x.h)
        >>> print(f"{fall.final_time:.3f} s, {fall.final_state['v']:.3f} m/s")
        20.000 s, -10.000 m/s
    """
    started = time.perf_counter()
    options = flight_options(controls, until, horizon, accuracy, rate_limits)
    check_problem(problem)
    values: ParameterValues = mapping(parameters, "parameters")
    if any(INITIAL in str(name) for name in values):
        declared = with_initial_states(problem, values, controls)
        values = whole_values(declared, values)
        Parameters(declared, values, {})  # which checks them
    values, initial_state = split_values({str(name): value for name, value in values.items()})
    simulator = Simulator(numeric_problem(problem, values), options)
    flight = simulator.propagate(simulator.model, initial_state, searches=True)
    return Solution(*simulation_result(flight, options.accuracy, started), simulator.model)


def flight_options(
    controls: Controls, until: object, horizon: object, accuracy: float, rate_limits: bool
) -> FlightOptions:
    """Check the arguments of these names, as far as that needs no problem."""
    (accuracy,) = read_numbers(accuracy, 1, "accuracy").tolist()
    number_within(accuracy, "accuracy", FINEST_ACCURACY, COARSEST_ACCURACY)
    if not isinstance(rate_limits, bool | np.bool_):
        raise ProblemError(
            f"rate_limits is {rate_limits!r}; give True or False, and declare the limits "
            "themselves in the Control"
        )
    return FlightOptions(controls, until, horizon, accuracy, bool(rate_limits))
