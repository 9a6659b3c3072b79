"""Write a CCSDS Orbit Ephemeris Message: version 2.0 (CCSDS 502.0-B-2), in keyword-value notation.

The file is printable ASCII, in lines of at most 254 characters. Comments may stand only after the
version, at the start of a segment's metadata, and before its first state.
"""

import re
import textwrap
import unicodedata
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np

from frpm.errors import ProblemError
from frpm.files.ephemeris import EphemerisSegment, phase_spans, segments
from frpm.files.epochs import Epoch
from frpm.files.state_vectors import StateVectors
from frpm.files.tabulation import Sampling
from frpm.solution.data import SolutionData
from frpm.solution.verdict import CheckedSolution

MAX_TEXT = 200  # the characters in a keyword's value, or in one line of a comment
_RESERVED = re.compile(r"[=\[\]]")  # readers split a line at "=", and take brackets for a unit


class OemOptions(NamedTuple):
    """The arguments of `Solution.export` that only an OEM takes, as given. None is absent."""

    position: str | Sequence[str] | None = None
    velocity: str | Sequence[str] | None = None
    epoch: str | datetime | None = None
    center: str | None = None
    frame: str | None = None
    phase: str | Sequence[str] | None = None

    @property
    def given(self) -> list[str]:
        return [name for name, value in zip(self._fields, self) if value is not None]


def solution_oem(solution: SolutionData, sampling: Sampling, options: OemOptions) -> bytes:
    """The whole message, with a segment for each phase."""
    if absent := [name for name in options._fields if name not in (*options.given, "phase")]:
        raise ProblemError(f"an OEM also needs: {', '.join(absent)}")
    if sampling.degrees:
        raise ProblemError("an OEM holds no angles; leave out degrees")
    epoch = Epoch.read(options.epoch)
    name = _ascii(_RESERVED.sub(" ", solution.name))[:MAX_TEXT].rstrip()
    metadata = {
        "OBJECT_NAME": name or "UNKNOWN",
        "OBJECT_ID": "UNKNOWN",
        "CENTER_NAME": _checked_name(options.center, "center", "EARTH"),
        "REF_FRAME": _checked_name(options.frame, "frame", "EME2000"),
        "TIME_SYSTEM": epoch.system,
    }
    vectors = StateVectors.named(solution, options.position, options.velocity)
    spans, left_out = phase_spans(solution, vectors, options.phase)
    try:
        epoch.date_at(spans[0].start), epoch.date_at(spans[-1].stop)
    except OverflowError:
        raise ProblemError(
            f"with t = 0 at the epoch {epoch.moment}, the dates leave the years 1 to 9999"
        ) from None
    remarks = [_verdict(solution), f"t = 0 is {epoch.date_at(0)} {epoch.system}."]
    remarks += [f"Phase '{phase}' is left out: it {why}." for phase, why in left_out.items()]
    if list(solution.phase)[-1] in (span.phase.name for span in spans):
        remarks += _final_jump(solution, vectors)
    lines = [
        "CCSDS_OEM_VERS = 2.0",
        *_comments(remarks),
        f"CREATION_DATE = {datetime.now(UTC):%Y-%m-%dT%H:%M:%S}",
        "ORIGINATOR = FRPM",
    ]
    for segment in segments(spans, vectors, sampling):
        lines += _segment_lines(segment, metadata, epoch)
    return "\n".join([*lines, ""]).encode("ascii")


def _segment_lines(
    segment: EphemerisSegment, metadata: dict[str, str], epoch: Epoch
) -> Iterator[str]:
    dates = [epoch.date_at(ticks) for ticks in segment.ticks.tolist()]
    keywords = metadata | {
        "START_TIME": dates[0],
        "STOP_TIME": dates[-1],
        "INTERPOLATION": "LAGRANGE",
        "INTERPOLATION_DEGREE": str(segment.degree),
    }
    position_error, velocity_error = segment.errors
    yield from ("", "META_START")
    yield from _comments([f"Phase '{segment.phase.name}'"])
    yield from (f"{keyword} = {value}" for keyword, value in keywords.items())
    yield from ("META_STOP", "")
    yield (
        f"COMMENT Interpolation departs from the solution by about {position_error:.1e} km "
        f"and {velocity_error:.1e} km/s."
    )
    yield from (f"{date} {_numbers(row)}" for date, row in zip(dates, segment.rows))


def _numbers(row: np.ndarray) -> str:
    """With 16 digits, the most that the standard allows. What underflows is written as zero."""
    return " ".join(f"{value if abs(value) > 1e-99 else 0.0: .15e}" for value in row.tolist())


def _verdict(solution: SolutionData) -> str:
    result = CheckedSolution(solution.name, solution, solution.verification)
    verdict, _ = result.verdict
    if result.verified:
        return f"Verdict: {verdict}."
    warning = "" if "NOT VERIFIED" in verdict else " This trajectory is NOT VERIFIED."
    return f"Verdict: {verdict}.{warning} {result.message}"


def _final_jump(solution: SolutionData, vectors: StateVectors) -> list[str]:
    """A remark on a jump after the last phase. It has no duration, so no segment can hold it."""
    last = list(solution.phase.values())[-1]
    ends = {name: v[-1] for name, v in {**last.output, **last.control, **last.state}.items()}
    before, after = vectors.rows(ends, 1), vectors.rows({**ends, **solution.final_state}, 1)
    if np.array_equal(before, after):
        return []
    return [f"Phase '{last.name}' is followed by a jump to this state:", _numbers(after[0])]


def _comments(remarks: Sequence[str]) -> list[str]:
    return [f"COMMENT {line}" for text in remarks for line in textwrap.wrap(_ascii(text), MAX_TEXT)]


def _ascii(text: str) -> str:
    """The text on one line, without accents, and with "?" for what else is not printable ASCII."""
    letters = (c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))
    return re.sub(r"[^ -~]", "?", " ".join("".join(letters).split()))


def _checked_name(given: object, label: str, example: str) -> str:
    """A center or a frame in capitals. A reader looks it up, so it is refused and not respelled."""
    name = given.strip() if isinstance(given, str) else ""
    if not re.fullmatch(f"[ -~]{{1,{MAX_TEXT}}}", name) or _RESERVED.search(name):
        raise ProblemError(
            f"{label} is {given!r}; give a name such as {example!r}: one line of at most "
            f"{MAX_TEXT} ASCII characters, without = or square brackets"
        )
    return name.upper()
