"""A problem in numbers: its bounds, end values and guesses. None of its functions is called."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

from frpm.model.guesses import Guess
from frpm.model.numeric_phase import NumericPhase, read_declarations
from frpm.model.parameters import Parameters
from frpm.model.problem import Problem, as_declared, phase_sequence
from frpm.model.timeline import Timeline


@dataclass(frozen=True)
class NumericProblem:
    """A `Problem`, read with the parameter values and the guesses of one solve."""

    problem: Problem
    parameters: Parameters
    timeline: Timeline
    phases: tuple[NumericPhase, ...]

    @property
    def guess(self) -> Guess:
        curves = tuple(phase.guess for phase in self.phases)
        return Guess(self.timeline.guess, self.parameters.guess, curves)


def numeric_problem(
    problem: Problem,
    values: Mapping[str, object] | None = None,
    guesses: Mapping[str, object] | None = None,
    varied: Collection[str] = (),
) -> NumericProblem:
    """Read a problem, with new values for its parameters and new guesses by name.

    The parameters in `varied` become variables that are pinned to their values, for sensitivities.
    """
    if not (values or guesses or varied):
        return NumericProblem(problem, *as_declared(problem))
    parts = read_declarations(
        phase_sequence(problem), problem.parameters, values or {}, guesses or {}, varied
    )
    return NumericProblem(problem, *parts)
