"""A solution together with its flight, and the two as JSON."""

import json
import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from frpm.model.problem import METHODS
from frpm.results.excursions import Excursion
from frpm.results.solution import Solution
from frpm.results.verification import Verification

# A limit that is passed by less than this share of the quantity's size is met, to rounding.
NEGLIGIBLE_EXCURSION = 1e-6


@dataclass(frozen=True)
class Outcome:
    name: str
    solution: Solution
    flight: Verification | None  # None if it was not flown
    polish: Mapping[str, Any] | None = None  # None if it was not asked for

    @property
    def method(self) -> str:
        return self.solution.settings.get("method", METHODS[0])

    @property
    def verified(self) -> bool:
        return self.solution.verified and (self.flight is None or self.flight.passed)

    @property
    def message(self) -> str:
        if self.flight is None:
            return self.solution.message
        if self.solution.verified and not self.flight.passed:
            return f"Converged. {self.flight.message}"
        return f"{self.solution.message} {self.flight.message}"

    @property
    def limits_passed(self) -> list[Excursion]:
        """Along the flight, or along the solution's polynomials where there is none."""
        if not self.solution.converged:
            return []
        flown = self.flight is not None and self.flight.limits.values()
        found = flown or self.solution._record.excursions
        return [excursion for excursion in found if excursion.relative > NEGLIGIBLE_EXCURSION]


def as_json(outcome: Outcome) -> str:
    solution, flight = outcome.solution, outcome.flight
    errors = {} if flight is None else flight.propagation_error
    report = {
        "problem": outcome.name,
        "converged": solution.converged,
        "verified": outcome.verified,
        "status": solution.status,
        "message": outcome.message,
        "method": outcome.method,
        "solver": solution.solver,
        "deriv": solution.deriv,
        "nodes": solution.nodes,
        "iterations": solution.iterations,
        "solve_seconds": solution.solve_seconds,
        "objective": solution.objective,
        "initial_time": solution.initial_time,
        "final_time": solution.final_time,
        "final_state": solution.final_state,
        "parameters": solution.parameter,
        "phases": {
            name: {"initial_time": phase.initial_time, "final_time": phase.final_time}
            for name, phase in solution.phase.items()
        },
        "mesh_error": solution.mesh_error,
        "propagation_error": {name: {"mean": e.mean, "max": e.max} for name, e in errors.items()},
        "limits_passed": [asdict(excursion) for excursion in outcome.limits_passed],
    }
    if outcome.polish is not None:
        report["polish"] = outcome.polish
    return strict_json(report)


def strict_json(report: Mapping[str, Any]) -> str:
    return json.dumps(_strict(dict(report)), allow_nan=False)


def _strict(value: Any) -> Any:
    """Plain lists and numbers. JSON has no NaN or infinity, so those become null."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {name: _strict(item) for name, item in value.items()}
    if isinstance(value, list):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
