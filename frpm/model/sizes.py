"""The first scaling rules: the typical size of each variable, as far as its declaration shows it.

They need no function of the model, so tracing can use them too. `frpm/scaling/rules.py` lists them
with the rules that follow. A size is NaN where a rule has none to give.
"""

from dataclasses import dataclass

import numpy as np

from frpm.model.numeric_phase import NumericPhase, Variable, suggested
from frpm.model.numeric_problem import NumericProblem
from frpm.model.timeline import Timeline

# Where a guess is sampled, as fractions of its phase.
SAMPLE_TAUS = np.linspace(0.0, 1.0, 21)
# A guess counts as constant if its range is below this fraction of its magnitude.
NEGLIGIBLE_RANGE = 1e-6
# Bounds that are wider than the expected size by this factor are idle: they stand for no limit.
IDLE_BOUNDS_RATIO = 1e3


@dataclass(frozen=True)
class Sizes:
    """The declared `scale`, or else the typical size; NaN if the declaration shows neither."""

    variables: tuple[np.ndarray, ...]  # the states and controls of each phase
    instants: np.ndarray  # the initial time, and each phase's final time
    parameters: np.ndarray


def sizes_from_guess(numeric: NumericProblem) -> Sizes:
    """Size every variable, time and free parameter by its guess, end values and bounds."""
    parameters, timeline = numeric.parameters, numeric.timeline
    samples = [_samples(phase, parameters.guess) for phase in numeric.phases]
    by_name = [
        {name: own[:, part] for name, part in phase.layout.slices.items()}
        for phase, own in zip(numeric.phases, samples)
    ]
    variables = []
    for phase, named in zip(numeric.phases, by_name):
        # Of all its samples, the rules read only a variable's least and greatest.
        pooled = [pool_over_phases(name, own, by_name) for name, own in named.items()]
        extremes = np.concatenate([[np.fmin.reduce(p), np.fmax.reduce(p)] for p in pooled], axis=1)
        lower, upper = zip(*(v.limits.numbers(parameters.guess) for v in phase.variables.values()))
        sizes = _size(extremes, np.concatenate(lower), np.concatenate(upper))
        for name, part in phase.layout.slices.items():
            if part.stop - part.start > 1:
                sizes[part] = share_within_vector(phase.variables[name], sizes[part])
        variables.append(_declared_or(sizes, phase.joined(lambda v: v.declared_scale)))
    of_parameters = _size(parameters.guess[None], parameters.lower, parameters.upper)
    return Sizes(
        tuple(variables),
        _declared_or(shortest_adjacent_duration(timeline), timeline.declared_scale),
        _declared_or(of_parameters, parameters.declared_scale),
    )


def _samples(phase: NumericPhase, parameters: np.ndarray) -> np.ndarray:
    """The variables' guess within their bounds, and then their end values; (samples, components).

    An end value is NaN if that end is free and has no guess.
    """
    first = phase.joined(lambda v: suggested(v.ends[0], parameters))
    last = phase.joined(lambda v: suggested(v.ends[1], parameters))
    return np.concatenate([phase.guess(SAMPLE_TAUS).clip(*phase.bounds()), [first, last]])


def _size(samples: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """The first size that the guess's range, the bounds and the guess's magnitude give."""
    magnitude = np.fmax.reduce(np.abs(samples))
    sizes = range_of_guess(samples, magnitude)
    for fallback in (quarter_of_bounds(upper - lower, magnitude), magnitude_of_guess(magnitude)):
        sizes = np.where(np.isnan(sizes), fallback, sizes)
    return sizes


def _declared_or(sizes: np.ndarray, declared: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(declared), sizes, declared)


def range_of_guess(samples: np.ndarray, magnitude: np.ndarray) -> np.ndarray:
    """s = max − min of the guess and the end values. For a variable that is known to move."""
    ranges = np.fmax.reduce(samples) - np.fmin.reduce(samples)
    return np.where(ranges > NEGLIGIBLE_RANGE * magnitude, ranges, np.nan)


def quarter_of_bounds(width: np.ndarray, magnitude: np.ndarray) -> np.ndarray:
    """s = (upper − lower) / 4. For a bounded control, whose guess is often constant or absent."""
    is_useful = np.isfinite(width) & (width > 0) & ~are_bounds_idle(width, magnitude)
    return np.where(is_useful, width / 4, np.nan)


def are_bounds_idle(width: np.ndarray, magnitude: np.ndarray) -> np.ndarray:
    """upper − lower > IDLE_BOUNDS_RATIO |guess| > 0. For bounds such as ±1e9 on a guess of 1."""
    return (width > IDLE_BOUNDS_RATIO * magnitude) & (magnitude > 0)


def magnitude_of_guess(magnitude: np.ndarray) -> np.ndarray:
    """s = max |guess|. For an unbounded variable of which one value is known, such as its start."""
    return np.where(magnitude > 0, magnitude, np.nan)


def pool_over_phases(
    name: str, own: np.ndarray, by_phase: list[dict[str, np.ndarray]]
) -> np.ndarray:
    """The samples of every phase's variable with this name and as many components as `own`.

    For a phase in which the guess barely moves a state that other phases move far.
    """
    alike = [samples[name] for samples in by_phase if name in samples]
    return np.concatenate([samples for samples in alike if samples.shape[1] == own.shape[1]])


def share_within_vector(variable: Variable, sizes: np.ndarray) -> np.ndarray:
    """Give a vector's largest size to all its components if it has a unit, else to the unsized.

    For a position or a thrust of which the guess moves only some components. A state with no unit
    is left alone, since it may hold positions and speeds together.
    """
    if np.isnan(sizes).all() or (variable.kind == "state" and not variable.unit):
        return sizes
    return np.where(np.isnan(sizes) | bool(variable.unit), np.fmax.reduce(sizes), sizes)


def shortest_adjacent_duration(timeline: Timeline) -> np.ndarray:
    """s = the guessed duration of the shortest phase that starts or ends at each instant.

    For a free time in any unit. A phase of length zero counts with the length of the whole guess.
    """
    whole = np.ptp(timeline.guess) or 1.0
    sizes = np.full(len(timeline.guess), whole)
    for k, start in enumerate(timeline.starts):
        duration = abs(timeline.guess[k + 1] - timeline.guess[start]) or whole
        sizes[[start, k + 1]] = np.minimum(sizes[[start, k + 1]], duration)
    return sizes
