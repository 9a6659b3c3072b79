"""`frpm solve --polish`: the extremal takes the solution's place, or a warning says why not."""

from dataclasses import fields
from typing import Any

from frpm.cli import streams
from frpm.model.errors import ProblemError
from frpm.results.solution import Solution


def polished(solution: Solution) -> tuple[Solution, dict[str, Any]]:
    """The better solution, and the entry for JSON."""
    try:
        extremal = solution.polish()
    except ProblemError as reason:
        streams.note(f"Warning: {reason}")
        return solution, {"applied": False, "message": str(reason), "distance": None}
    distance = {
        part.name: getattr(extremal.distance, part.name) for part in fields(extremal.distance)
    }
    return extremal, {"applied": True, "message": extremal.message, "distance": distance}
