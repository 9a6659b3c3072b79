"""Fly a problem's phases in order. A `Simulator` is prepared once, for any number of cases."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from frpm.errors import ProblemError
from frpm.guidance.law import FeedbackData, PhaseLaw
from frpm.model.ends_model import EndsLayout
from frpm.model.model import Model
from frpm.model.numeric_problem import NumericProblem
from frpm.model.parameters import Parameters
from frpm.simulation.closed_loop import ClosedLoop
from frpm.simulation.controls import ControlLaw, Timing, commands_by_phase
from frpm.simulation.endings import check_event, read_endings
from frpm.simulation.initial_states import declared_start, followed_by
from frpm.simulation.propagation import PhasePropagation
from frpm.solution.propagation import carried_over
from frpm.strategy.guesses import as_guess, matching_phases


class EventNeverOccurs(ProblemError):
    """A phase has reached its horizon, and its event has not crossed zero."""


@dataclass(frozen=True)
class FlightOptions:
    """The arguments of `frpm.simulate` that are the same in every case, as the user gave them."""

    controls: object
    until: object
    horizon: object
    accuracy: float
    rate_limits: bool


@dataclass(frozen=True)
class Flight:
    """One case, flown to its end."""

    model: Model
    free: np.ndarray  # the free parameters
    instants: np.ndarray
    phases: list[PhasePropagation] = field(default_factory=list)
    ends: list[np.ndarray] = field(default_factory=list)  # each phase's first and last variables

    @property
    def ends_point(self) -> np.ndarray:
        """The arguments of the ends' functions, as one row."""
        return EndsLayout.pack(self.ends, self.instants, self.free)[None]


class Simulator:
    """A problem with its control laws and its events, all traced.

    Attributes:
        model: The model at the values for which it was prepared.
        followed: The trajectory that supplies the free times, initial states and parameters, if
            any.
        loops: The closed loop of each phase.
    """

    def __init__(self, numeric: NumericProblem, options: FlightOptions) -> None:
        self.options, controls = options, options.controls
        self.followed = trajectory = followed_by(controls)
        followed = trajectory and matching_phases(numeric, trajectory)
        if trajectory and followed is None:
            kind = "a feedback law" if isinstance(controls, FeedbackData) else "a solution"
            names = ", ".join(phase.name for phase in trajectory.phases)
            raise ProblemError(
                f"controls is {kind} with other phases ({names}) than this problem's"
            )
        guess = as_guess(numeric, trajectory or numeric.guess)
        self.model = model = Model.of(numeric, "dual", guess)
        commands = commands_by_phase(model, None if followed else controls)
        endings, self.loops = read_endings(model, guess, options.until, options.horizon), []
        for phase, (for_all, own), ending in zip(model.phases, commands, endings):
            if ending.event:
                check_event(ending.event, ending.place)
            law = ControlLaw(model, phase)
            if followed and isinstance(controls, FeedbackData):
                law.follow(
                    controls.phase_laws[followed[phase.number].name], not ending.has_duration
                )
            elif followed:
                law.follow(PhaseLaw(followed[phase.number]), by_the_clock=False)
            law.apply(for_all, over_all_phases=len(model.phases) > 1)
            law.apply(own, over_all_phases=False)
            self.loops.append(ClosedLoop(model, phase, law, ending.event, options.rate_limits))

    def holds_for(self, parameters: Parameters) -> bool:
        """Whether the laws' and the events' graphs are valid for these values too."""
        return all(loop.holds_for(parameters) for loop in self.loops)

    @np.errstate(all="ignore")
    def propagate(
        self, model: Model, initial_state: Mapping[str, np.ndarray | float], searches: bool
    ) -> Flight:
        """Fly one case.

        Args:
            model: This simulator's own, or a copy of it with other parameter values.
            initial_state: Values by name, which replace the declared ones.
            searches: Whether to search each phase for pulses that its steps passed over.
        """
        guess, options = as_guess(model.numeric, self.followed or model.numeric.guess), self.options
        endings = read_endings(model, guess, options.until, options.horizon)
        flight = Flight(model, guess.parameters, guess.instants.copy())
        flight.ends.extend(np.zeros((2, phase.width)) for phase in model.phases)
        last = guess.instants[-1] if endings[-1].time is None else endings[-1].time
        for k, (phase, loop, ending) in enumerate(zip(model.phases, self.loops, endings)):
            flight.ends[k][0] = declared_start(model.numeric, self.followed, k)
            for name, value in () if k else initial_state.items():
                flight.ends[k][0, phase.states.slices[name]] = value
            first = carried_over(model, k, flight.ends, flight.instants, flight.free)
            if not np.isfinite(first).all():
                cause = "a jump makes" if k else "the values make"
                raise ProblemError(f"{cause} the initial state{ending.place} not finite")

            expected = ending.expected_span(float(flight.instants[model.timeline.starts[k]]))
            timing, span = (
                Timing(*expected, flight.instants[0], last),
                ending.allowed_span(expected),
            )
            propagation = PhasePropagation(
                loop, model, timing, span, first, flight.free, options.accuracy
            )
            if searches:
                propagation.search()
            if ending.event and not propagation.occurred:
                raise EventNeverOccurs(
                    f"the event{ending.place} never occurs: it does not cross zero from t = "
                    f"{span[0]:g} to the horizon at t = {span[1]:g}. Give a longer horizon=, or a "
                    "time as until= to see the trajectory"
                )
            flight.phases.append(propagation)
            flight.ends[k] = propagation.at_steps.variables[[0, -1]]
            flight.instants[k + 1] = propagation.times[-1]
        return flight
