"""The segments of an ephemeris: which phases have one, and the times of their states.

Times are whole microseconds from t = 0, called ticks. A reader interpolates each component by the
Lagrange polynomial through the nearest DEGREE + 1 states of one segment. That is tried here too,
and by default each gap is halved until it reproduces the solution.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from frpm.errors import ProblemError, unknown_name
from frpm.files.state_vectors import StateVectors, listed_names
from frpm.files.tabulation import Sampling, even_times
from frpm.solution.data import PhaseSolution, SolutionData
from frpm.solution.trajectory import SPAN_ROUNDING

DEGREE = 7  # Lagrange, since Hermite would assume that the velocity is the position's derivative
# Of the interpolated position and velocity, as fractions of their largest norms in the phase. In
# low Earth orbit they are 7 mm and 0.8 mm/s. The velocity has corners, where the thrust switches.
TOLERANCES = np.array([1e-9, 1e-7])
MAX_HALVINGS = 16  # where an output jumps, no number of them is enough
MAX_STATES = 100_000  # the halving stops once a segment has so many
# A time of an even grid gives way to a segment's end that is within this fraction of the spacing,
# since two states that almost coincide make the interpolation ill-conditioned.
MIN_GAP = 1e-4
MAX_TICKS = 2**62  # beyond any calendar, and within NumPy's integers


class PhaseSpan(NamedTuple):
    """A phase with its earlier and its later end, in ticks."""

    start: int
    stop: int
    phase: PhaseSolution


class EphemerisSegment(NamedTuple):
    phase: PhaseSolution
    ticks: np.ndarray  # strictly increasing
    rows: np.ndarray  # position and velocity at each, in km and km/s
    degree: int
    errors: np.ndarray  # the largest found in the interpolated position and velocity


def phase_spans(
    solution: SolutionData, vectors: StateVectors, chosen: object
) -> tuple[list[PhaseSpan], dict[str, str]]:
    """The phases that get a segment, in the order of time, and by name why others get none."""
    names = list(solution.phase) if chosen is None else listed_names(chosen, "phase")
    for name in names:
        if name not in solution.phase:
            raise ProblemError(unknown_name(name, "phase", solution.phase))
    phases = [phase for name, phase in solution.phase.items() if name in names]
    ends = vectors.ticks_per_unit * np.array([phase.trajectory.span for phase in phases])
    if not (np.abs(ends) < MAX_TICKS).all():
        raise ProblemError("this solution's times are not finite, or too large for a calendar")
    margin = max(1.0, SPAN_ROUNDING * np.ptp(ends))
    spans, left_out = [], {}
    for phase, (start, stop) in zip(phases, np.sort(ends).round().astype(np.int64).tolist()):
        if missing := vectors.missing_from(phase):
            left_out[phase.name] = f"lacks {', '.join(missing)}"
        elif stop - start <= 2 * margin:
            left_out[phase.name] = "has no duration"
        else:
            spans.append(PhaseSpan(start, stop, phase))
    if not spans:
        reasons = "; ".join(f"phase {name!r} {reason}" for name, reason in left_out.items())
        raise ProblemError(f"there is nothing to put in an OEM: {reasons}")
    if _starts_by_going_back(spans, margin):
        left_out[spans.pop(0).phase.name] = "runs backward, over times that later phases cover"
    return _in_sequence(spans, 2 * margin), left_out


def _starts_by_going_back(spans: Sequence[PhaseSpan], margin: float) -> bool:
    """Whether the first phase is a wait of negative length, whose times the others cover."""
    first, *others = spans
    return (
        bool(others)
        and first.phase.trajectory.duration < 0 < others[0].phase.trajectory.duration
        and abs(others[0].start - first.start) <= margin
        and first.stop <= max(other.stop for other in others)
    )


def _in_sequence(spans: Sequence[PhaseSpan], margin: float) -> list[PhaseSpan]:
    """The spans in order, with ends that meet to rounding made equal. An overlap is refused."""
    first, *others = sorted(spans, key=lambda span: span.start)
    ordered = [first]
    for span in others:
        previous = ordered[-1]
        if span.start < previous.stop - margin:
            raise ProblemError(
                f"phases {previous.phase.name!r} and {span.phase.name!r} overlap in time, and an "
                "OEM holds one object's path; list the phases of one branch with `phase`"
            )
        meets = span.start <= previous.stop + margin
        ordered.append(span._replace(start=previous.stop) if meets else span)
    return ordered


def segments(
    spans: Sequence[PhaseSpan], vectors: StateVectors, sampling: Sampling
) -> list[EphemerisSegment]:
    """A segment for each span, with both its ends."""
    if sampling.samples is None and sampling.step is None:
        return [_refined(span, vectors) for span in spans]
    ends = [span.phase.trajectory.span for span in spans]
    # As in a table, the steps count from the start, which is the later end if time runs backward.
    is_backward = all(final < initial for initial, final in ends)
    instants = np.sort(ends, axis=None)[:: -1 if is_backward else 1]
    grid = np.sort(even_times(instants, sampling)) * vectors.ticks_per_unit
    if (spacing := np.diff(grid).max()) < 1:
        raise ProblemError("an OEM's times are whole microseconds; give a longer step")
    grid, gap, found = grid.round().astype(np.int64), MIN_GAP * spacing, []
    for span in spans:
        inner = grid[(grid > span.start + gap) & (grid < span.stop - gap)]
        ticks = np.unique(np.r_[span.start, inner, span.stop])
        found.append(_tried(span.phase, vectors, ticks)[0])
    return found


def _refined(span: PhaseSpan, vectors: StateVectors) -> EphemerisSegment:
    """Even times, with more wherever the interpolation misses its tolerance."""
    count = max(2 * DEGREE + 3, len(span.phase.time) // 2)
    offsets = np.linspace(0, span.stop - span.start, count).round().astype(np.int64)
    ticks = np.unique(np.r_[span.start + offsets[:-1], span.stop])
    segment, errors = _tried(span.phase, vectors, ticks)
    for _ in range(MAX_HALVINGS):
        ticks, gaps = segment.ticks, np.diff(segment.ticks)
        is_coarse = (errors > TOLERANCES * _norms(segment.rows).max(axis=0)).any(axis=1)
        is_halved = _graded(is_coarse & (gaps > 1), gaps)
        if not is_halved.any() or len(ticks) >= MAX_STATES:
            break
        middles = (ticks[:-1] + gaps // 2)[is_halved]
        segment, errors = _tried(span.phase, vectors, np.union1d(ticks, middles))
    return segment


def _graded(is_halved: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    """The gaps to halve, with those that would otherwise be over three times as long as one near.

    Readers differ in which states they take as the nearest. Where the spacing changes gradually,
    that makes little difference.
    """
    while True:
        padded = np.pad(np.where(is_halved, gaps / 2, gaps), 2, mode="edge")
        shortest = np.lib.stride_tricks.sliding_window_view(padded, 5).min(axis=1)
        too_long = ~is_halved & (gaps > 3 * shortest)
        if not too_long.any():
            return is_halved
        is_halved = is_halved | too_long


def _tried(
    phase: PhaseSolution, vectors: StateVectors, ticks: np.ndarray
) -> tuple[EphemerisSegment, np.ndarray]:
    """The segment at these times, and in each gap the errors of position and velocity.

    They are measured at the gap's middle, and at the mesh's points, which crowd at brief events.
    """
    rows, degree = vectors.at(phase, ticks), min(DEGREE, len(ticks) - 1)
    points = np.clip(phase.time * vectors.ticks_per_unit, ticks[0], ticks[-1])
    probes = np.r_[ticks[:-1] + np.diff(ticks) / 2, points]
    gap = np.clip(np.searchsorted(ticks, probes) - 1, 0, len(ticks) - 2)
    first = np.clip(gap - degree // 2, 0, len(ticks) - degree - 1)
    nearest = first + np.arange(degree + 1)[:, None]
    offsets = ticks[nearest] - probes
    misses = vectors.at(phase, probes)
    for k, own in enumerate(offsets):
        others = np.delete(offsets, k, axis=0)
        misses -= np.prod(others / (others - own), axis=0)[:, None] * rows[nearest[k]]
    errors = np.zeros((len(ticks) - 1, 2))
    np.maximum.at(errors, gap, _norms(misses))
    return EphemerisSegment(phase, ticks, rows, degree, errors.max(axis=0)), errors


def _norms(rows: np.ndarray) -> np.ndarray:
    """Those of the position and of the velocity, in each row of six."""
    return np.linalg.norm(rows.reshape(-1, 2, 3), axis=2)
