"""Guesses in every form that a user may write, read as functions of time."""

import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from frpm.arguments import as_floats
from frpm.errors import ProblemError
from frpm.model.fields import Shape
from frpm.model.limits import read_numbers

# From n times, or n fractions of a phase, to the values there, of shape (n, components).
Curve: TypeAlias = Callable[[np.ndarray], np.ndarray]
Span: TypeAlias = tuple[float, float]  # a phase's initial and final time


@dataclass(frozen=True, eq=False)
class Guess:
    """A guess of the whole trajectory, independent of any mesh."""

    instants: np.ndarray  # the times at which phases start and end, as `Timeline` numbers them
    parameters: np.ndarray  # the free parameters, flat
    curves: tuple[Curve, ...]  # for each phase, its variables as a function of its fraction
    # If an integrator made it: for each phase, the fractions of its points. They show where the
    # motion is quick.
    points: tuple[np.ndarray, ...] | None = None


@dataclass(frozen=True, eq=False)
class Line:
    """The straight line from `first` at the start of the span to `last` at its end: a `Curve`."""

    first: np.ndarray
    last: np.ndarray
    span: Span

    def __call__(self, times: np.ndarray) -> np.ndarray:
        shares = (times - self.span[0]) / ((self.span[1] - self.span[0]) or math.inf)
        return self.first + shares[:, None] * (self.last - self.first)


def read_guess(value: object, shape: Shape, span: Span, label: str) -> Curve:
    """`read_curve`, with messages that speak of the guess of `label`."""
    return read_curve(value, shape, span, f"the guess of {label}")


def read_curve(value: object, shape: Shape, span: Span, label: str) -> Curve:
    """Read a constant, (first, last), (times, values) or a function, as a curve in time."""
    count = math.prod(shape)
    if callable(value):
        _check_takes_time(value, label)
        return lambda times: np.array(
            [read_numbers(value(t), count, f"{label} at t = {t:g}") for t in times]
        )
    if not isinstance(value, tuple) or (len(value) != 2 and (len(value),) == shape):
        found = as_floats(value, label).shape
        if found not in ((), (count,)):
            raise ProblemError(
                f"{label} has shape {found}, and a constant needs shape {shape}. A guess that "
                "varies is a tuple, (first, last) or (times, values); a vector needs size="
            )
        constant = read_numbers(value, count, label)
        return Line(constant, constant, span)
    if len(value) != 2:
        raise ProblemError(
            f"{label} is a tuple of {len(value)}; a tuple is (first, last) or (times, values)"
        )
    first, second = (as_floats(part, label) for part in value)
    # The pair is (times, values) if a part does not have the shape of one value.
    is_table = max(first.ndim, second.ndim) > len(shape) or (
        first.ndim == 1 and first.shape == second.shape != shape
    )
    if is_table:
        return _interpolated(first, second, shape, span, label)
    return Line(read_numbers(first, count, label), read_numbers(second, count, label), span)


def _check_takes_time(function: Callable[..., object], label: str) -> None:
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):  # a built-in with no signature
        return
    try:
        signature.bind(0.0)
    except TypeError:
        raise ProblemError(f"{label} takes {signature}, but is called with (t)") from None


def _interpolated(
    times: np.ndarray, values: np.ndarray, shape: Shape, span: Span, label: str
) -> Curve:
    """Linear interpolation of (times, values), held constant beyond the first and last time."""
    if times.ndim != 1 or not times.size:
        raise ProblemError(f"{label} needs a list of times first, and has shape {times.shape}")
    needed = (len(times), *shape)
    if values.shape != needed:
        advice = "; transpose them, so that time comes first" if values.T.shape == needed else ""
        raise ProblemError(
            f"{label} has times of shape {times.shape} and values of shape {values.shape}; "
            f"the values need shape {needed}{advice}"
        )
    if not (np.isfinite(times).all() and np.isfinite(values).all()):
        raise ProblemError(f"{label} holds a NaN or an infinity")
    if span[1] < span[0] and times[-1] < times[0]:
        times, values = times[::-1], values[::-1]
    if (backward := np.flatnonzero(np.diff(times) < 0)).size:
        before, after = times[backward[0] : backward[0] + 2]
        raise ProblemError(f"{label} has unsorted times: {after:g} follows {before:g}. Sort them")
    if len(times) > 1 and (times[-1] < min(span) or times[0] > max(span)):
        raise ProblemError(
            f"{label} has times from {times[0]:g} to {times[-1]:g}, outside the guessed span "
            f"from {span[0]:g} to {span[1]:g}"
        )
    columns = values.reshape(len(times), -1).T
    return lambda t: np.column_stack([np.interp(t, times, column) for column in columns])
