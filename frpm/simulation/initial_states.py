"""Where a flight starts: as the problem or a solution says, or as the user gives "x.initial"."""

import numpy as np

from frpm.guidance.law import FeedbackData
from frpm.model.declarations import Constant, Parameter
from frpm.model.ends_model import START
from frpm.model.numeric_problem import NumericProblem, numeric_problem
from frpm.model.parameters import ParameterValues
from frpm.model.problem import Problem
from frpm.solution.data import SolutionData
from frpm.solution.trajectory import Trajectory
from frpm.strategy.guesses import as_guess

INITIAL = ".initial"  # the start of state x is set or varied as if it were a constant "x.initial"


def followed_by(controls: object) -> Trajectory | None:
    """The trajectory of a solution or a feedback law; None for controls of any other form."""
    given = controls.nominal if isinstance(controls, FeedbackData) else controls
    return given.trajectory if isinstance(given, SolutionData) else None


def declared_start(numeric: NumericProblem, followed: Trajectory | None, number: int) -> np.ndarray:
    """A phase's variables at its start: as they are fixed, or else guessed, within their limits."""
    phase = numeric.phases[number]
    lower, upper = phase.end_limits(START)
    if (lower == upper)[
        : phase.layout_of("state").size
    ].all():  # as is usual, and then no guess need be read
        return np.where(lower == upper, lower, 0.0)
    guess = as_guess(numeric, followed or numeric.guess)
    first = guess.curves[number](np.zeros(1))[0].copy()
    for name in phase.declared.states:
        variable, part = phase.variables[name], phase.layout.slices[name]
        initial = variable.ends[START]
        if followed is None:
            first[part] = np.where(np.isnan(initial.guess), first[part], initial.guess)
        for limits in (variable.limits, initial.limits):
            first[part] = np.clip(first[part], *limits.numbers(guess.parameters))
    return first


def with_initial_states(
    problem: Problem, given: ParameterValues, controls: object
) -> dict[str, Parameter]:
    """The problem's parameters, and each initial state as such a constant."""
    numeric = numeric_problem(problem, {n: v for n, v in given.items() if INITIAL not in str(n)})
    first = numeric.phases[0]
    values = first.layout.split(declared_start(numeric, followed_by(controls), 0))
    initial = {
        name + INITIAL: Constant(values[name], unit=first.variables[name].unit)
        for name in first.declared.states
    }
    return {**problem.parameters, **initial}


def split_values(values: ParameterValues) -> tuple[ParameterValues, dict[str, np.ndarray]]:
    """From whole values by name: those of the parameters, and the initial states by their names."""
    initial = {
        n.removesuffix(INITIAL): np.asarray(v) for n, v in values.items() if n.endswith(INITIAL)
    }
    return {name: value for name, value in values.items() if not name.endswith(INITIAL)}, initial
