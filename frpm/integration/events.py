"""Locate events: the points at which a model switches from one branch to another.

An event is a zero of a switching function (`model/switching_functions.py`), or of the user's event
function in a simulation. One search locates them all. It starts from *brackets*, which are pairs of
places whose branches differ, cuts each into equal parts, and keeps the parts whose ends still
differ. With two parts this is bisection. It uses only the branch and never the size of g, so it
also finds where a function jumps, or reaches zero and stays there.

A *time event* depends on t alone, so it is known before any state is. The mesh and the integrators
stop there. A *state event* moves with the trajectory. The compiled integrator locates those as it
goes (`event_search.py`), and `first_jump` finds one along a trajectory that is already known.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from frpm.autodiff.functions import Batch
from frpm.autodiff.graph import Program
from frpm.autodiff.kernels import interpreted
from frpm.autodiff.monomials import monomials
from frpm.autodiff.taylor import schedule
from frpm.model.guesses import Span
from frpm.model.model import Model
from frpm.model.phase_model import PhaseModel
from frpm.model.switching_functions import SwitchingFunctions

# Time events. All distances are in τ, the fraction of the phase.
FIRST_PARTS = 512  # into which the phase is first cut
PARTS = 16  # into which each bracket is then cut ...
BATCH = 1024  # ... or fewer, to have about so many parts in all: halving takes the fewest samples
NARROWING = 2**52  # of a bracket by all that cutting, which reaches the last bit of τ
MAX_TIME_EVENTS = 50_000  # a model with more is treated as if it had none
MARGIN = 1e-11  # a point this far from an event is surely on one side of it, however t rounds
CLEARANCE = 2e-15  # a break is put this far beside an event: a few times the rounding of τ
NEIGHBORHOOD = 100  # in margins: events closer than this are one, and a jump is judged over it
MIN_RELATIVE_JUMP = 1e-9  # a smaller change in a function, relative to its value, is rounding

# State events.
HALVINGS = 45  # of the integrator's step that holds the event
MAX_EXAMINED = 50  # crossings that are examined along one trajectory
NOTABLE_JUMP = 1e-6  # in a derivative of a rate, relative to its largest value on the trajectory

ZERO_HALVINGS = 53  # of the bracket of a user's event: one for each bit of a double


class Brackets(NamedTuple):
    """Pairs of places between which a branch changes. A place is a number or a point.

    The first axis of each field runs over the brackets.
    """

    before: np.ndarray
    after: np.ndarray
    branch_before: np.ndarray
    branch_after: np.ndarray

    @classmethod
    def along(
        cls, places: np.ndarray, branches: np.ndarray, first_only: bool = False
    ) -> "Brackets":
        """The neighbors that differ, in each row of `places` (rows, samples, ...).

        `branches` has the shape (rows, samples, conditions).
        """
        differs = (branches[:, 1:] != branches[:, :-1]).any(axis=2)
        if first_only:
            differs &= differs.cumsum(axis=1) == 1
        before, after = places[:, :-1][differs], places[:, 1:][differs]
        return cls(before, after, branches[:, :-1][differs], branches[:, 1:][differs])

    def narrowed(self, branch: Batch, parts: int, first_only: bool = False) -> "Brackets":
        """Cut each bracket into equal parts, and keep those that hold a change, or the first one.

        `branch` maps an array of places to their branches, of shape (places, conditions).
        """
        places = np.linspace(self.before, self.after, parts + 1, axis=1)
        inner = branch(places[:, 1:-1].reshape(-1, *self.before.shape[1:]))
        inner = inner.reshape(len(places), parts - 1, -1)
        branches = np.hstack([self.branch_before[:, None], inner, self.branch_after[:, None]])
        return Brackets.along(places, branches, first_only)


def locate_zero(has_crossed: Callable[[float], bool], before: float, after: float) -> float:
    """The time, to rounding, at which `has_crossed` turns from false at `before` to true."""

    def branch(times: np.ndarray) -> np.ndarray:
        return np.array([[has_crossed(t)] for t in times.tolist()])

    bracket = Brackets.along(np.array([[before, after]]), np.array([[[False], [True]]]))
    for _ in range(ZERO_HALVINGS):
        bracket = bracket.narrowed(branch, 2)
        if np.nextafter(bracket.before, bracket.after) == bracket.after:
            break
    return float(bracket.after[0])


class TimeEvents(NamedTuple):
    """The time events of one phase, as increasing values of τ strictly between 0 and 1."""

    switches: np.ndarray  # all of them
    jumps: np.ndarray  # those at which a rate, a cost, a constraint or a costate is discontinuous
    rounding: float = 0.0  # what the rounding of t amounts to in this phase

    @property
    def margin(self) -> float:
        return MARGIN + self.rounding

    @property
    def clearance(self) -> float:
        return CLEARANCE + self.rounding


NO_TIME_EVENTS = TimeEvents(np.empty(0), np.empty(0))


def fixed_time_events(model: Model, number: int) -> TimeEvents:
    """Those of a phase with fixed times. With a free time they would move in τ: it has none."""
    if model.timeline.is_free(number):
        return NO_TIME_EVENTS
    phase, span = model.phases[number], model.timeline.span(number)
    return find_time_events(phase, span, model.parameters.guess)


def find_time_events(phase: PhaseModel, span: Span, free: np.ndarray) -> TimeEvents:
    """The time events of a phase over the times `span`, for these free parameters.

    A pulse can fall between any two samples of the rates. But the two comparisons that make it
    are in the graph, and each of them changes only once, so neither can be missed.
    """
    events = model_time_events(phase, span, free)
    return _with_jumps_at(events, phase.costate_jumps) if phase.sampled else events


def model_time_events(phase: PhaseModel, span: Span, free: np.ndarray) -> TimeEvents:
    """The same without the given times: those at which the model itself changes its branch."""
    duration = span[1] - span[0]
    if not (duration and np.isfinite(duration) and phase.may_jump):
        return NO_TIME_EVENTS
    return _time_events(phase, span, tuple(free.tolist()))


def distinct_inside(places: np.ndarray, margin: float) -> np.ndarray:
    """Of increasing τ, those that are clear of the one before and of both ends of the phase."""
    near = NEIGHBORHOOD * margin
    return places[(np.diff(places, prepend=0.0) > near) & (places < 1 - near)]


def _with_jumps_at(events: TimeEvents, places: np.ndarray) -> TimeEvents:
    """The events, with a jump at each of these increasing τ: on the event there, if it has one."""
    places, near = distinct_inside(places, events.margin), NEIGHBORHOOD * events.margin
    following = np.append(events.switches, np.inf)[events.switches.searchsorted(places - near)]
    places = np.where(following <= places + near, following, places)
    switches, jumps = (np.union1d(known, places) for known in events[:2])
    return TimeEvents(switches, jumps, events.rounding)


def _points(
    phase: PhaseModel, span: Span, free: tuple[float, ...], tau: np.ndarray, sample: int = 0
) -> np.ndarray:
    """Points of the model at these τ, with the states and controls of one of its samples."""
    rows = np.tile(phase.traced.samples[sample], (len(tau), 1))
    rows[:, phase.width], rows[:, phase.width + 1 :] = span[0] + tau * (span[1] - span[0]), free
    return rows


@lru_cache(maxsize=8)
def _switches(phase: PhaseModel, span: Span, free: tuple[float, ...]) -> np.ndarray:
    conditions = phase.switching_functions.of_time_alone(phase.width)
    branch = interpreted(conditions, phase.traced.parameters.constant_values)
    return branch_changes(lambda tau: np.nan_to_num(branch(_points(phase, span, free, tau))))


@lru_cache(maxsize=8)
def _time_events(phase: PhaseModel, span: Span, free: tuple[float, ...]) -> TimeEvents:
    conditions, traced = phase.switching_functions.of_time_alone(phase.width), phase.traced
    if not conditions.steps:
        return NO_TIME_EVENTS
    # The search is not repeated for a change in parameters that no condition reads.
    read = {step.data - phase.width - 1 for step in conditions.steps if step.name == "variable"}
    switches = _switches(phase, span, tuple(p if k in read else 0.0 for k, p in enumerate(free)))
    rounding = float(4 * np.spacing(np.abs(span).max()) / abs(span[1] - span[0]))
    margin = MARGIN + rounding
    switches = distinct_inside(switches, margin)

    # A continuous function changes far less within the margin than over the neighborhood.
    functions = interpreted(phase.traced_results, traced.parameters.constant_values)
    is_jump = np.zeros(len(switches), dtype=bool)
    beside = switches + margin * np.array([[-1], [1], [-NEIGHBORHOOD], [NEIGHBORHOOD]])
    for sample in range(len(traced.samples)):
        found = functions(_points(phase, span, free, beside.ravel(), sample))
        before, after, far_before, far_after = found.reshape(*beside.shape, found.shape[1])
        with np.errstate(invalid="ignore"):
            threshold = np.abs(far_after - far_before) / 2
            threshold = np.maximum(threshold, MIN_RELATIVE_JUMP * np.abs(after))
            is_jump |= (np.abs(after - before) > threshold).any(axis=1)
    return TimeEvents(switches, switches[is_jump], rounding)


def branch_changes(branch: Batch, samples: np.ndarray | None = None) -> np.ndarray:
    """Every τ in (0, 1] at which a branch changes between two `samples`, by default even ones.

    Narrowing a bracket also uncovers a condition that changes twice close to another's change.
    """
    tau = np.linspace(0.0, 1.0, FIRST_PARTS + 1) if samples is None else samples
    brackets = Brackets.along(tau[None], branch(tau)[None])
    narrowing = 1
    while narrowing < NARROWING and 0 < (count := len(brackets.after)) <= MAX_TIME_EVENTS:
        if (np.nextafter(brackets.before, np.inf) >= brackets.after).all():
            break
        parts = min(max(BATCH // count, 2), PARTS)
        brackets, narrowing = brackets.narrowed(branch, parts), narrowing * parts
    return brackets.after if len(brackets.after) <= MAX_TIME_EVENTS else np.empty(0)


def first_jump(
    rates: Program, constants: np.ndarray, points: np.ndarray, sizes: np.ndarray, order: int
) -> tuple[int, np.ndarray] | None:
    """Find the lowest derivative of the rates, below `order`, that jumps along a trajectory.

    Args:
        rates, constants: The program of the rates, and the values of its constants.
        points: Its variables at successive times along the trajectory.
        sizes: Each variable's typical size, or 0 if no perturbation moves it.
        order: The number of derivatives to compare, from the rates themselves up.

    Returns:
        k and the point just after the jump, or None if there is no such jump.
    """
    perturbed = sum(1 << k for k in np.flatnonzero(sizes).tolist())
    branch = interpreted(SwitchingFunctions(rates).reading_any_of(perturbed), constants)
    brackets = Brackets.along(points[None], branch(points)[None])
    if not order or not len(brackets.after):
        return None
    brackets = Brackets(*(field[:MAX_EXAMINED] for field in brackets))
    for _ in range(HALVINGS):
        brackets = brackets.narrowed(branch, 2, first_only=True)

    from frpm.autodiff.taylor_loops import series_function  # collocation need not load its loops

    # Compare the Taylor coefficients of the rates along one generic direction, on the two sides.
    basis = monomials(1, order - 1)
    evaluate = series_function(schedule(rates, order - 1, perturbed), basis, len(sizes), constants)
    direction = (sizes * np.random.default_rng(0).uniform(0.5, 1, len(sizes)))[:, None]

    def coefficients(group: np.ndarray) -> np.ndarray:
        """By point, rate and order."""
        series = [evaluate(basis.linear(point, direction)) for point in group]
        return np.nan_to_num(series, posinf=0, neginf=0)

    before, after = coefficients(brackets.before), coefficients(brackets.after)
    elsewhere = coefficients(points[:: 1 + len(points) // MAX_EXAMINED])
    largest = np.abs(np.concatenate([before, after, elsewhere])).max(axis=0)
    jumps = (np.abs(before - after) > NOTABLE_JUMP * largest).any(axis=1)
    for derivative, crossing in np.argwhere(jumps.T).tolist():
        return derivative, brackets.after[crossing]
    return None
