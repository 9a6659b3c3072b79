"""The one verdict on a result, which the command, the report and the exports all give.

A solve leaves an `Assessment`, from the solver's status and the error between the nodes. The
independent propagation comes later, if at all. It can confirm the assessment or withdraw its
"verified", but it never makes a doubtful result good.
"""

from dataclasses import dataclass
from typing import Literal, NamedTuple

from frpm.model.problem import METHODS
from frpm.solution.assessment import Assessment
from frpm.solution.data import SolutionData
from frpm.solution.excursions import Excursion
from frpm.solution.verification import Verification

# A limit that is exceeded by less than this fraction of the quantity's size is met, to rounding.
NEGLIGIBLE_EXCURSION = 1e-6
# The values of `CheckedSolution.method` for a result that was not optimized.
SIMULATION, CORRECTION = "simulation", "correction"
STILL_IN_DOUBT = "The independent propagation follows the trajectory, but that fault stands."

Grade = Literal["good", "open", "doubtful", "bad"]  # "open": no fault is known, nor ruled out


class Reasons(NamedTuple):
    """A message in two parts: what matters most, and the rest, which is shown more quietly."""

    lead: str
    others: list[str]


def reasons_of(assessment: Assessment) -> Reasons:
    """The opening sentence and the first finding lead."""
    statements = assessment.statements
    return Reasons(" ".join(filter(None, [assessment.summary, *statements[:1]])), statements[1:])


@dataclass(frozen=True)
class CheckedSolution:
    """A solution under the name to show, with its independent propagation if one was made."""

    name: str
    solution: SolutionData
    verification: Verification | None

    @property
    def assessment(self) -> Assessment:
        return self.solution.record.assessment

    @property
    def method(self) -> str:
        """One of "collocation", "shooting", "simulation" and "correction"."""
        if self.assessment.kind in (SIMULATION, CORRECTION):
            return self.assessment.kind
        return self.solution.settings.get("method", METHODS[0])

    @property
    def converged(self) -> bool:
        return self.assessment.converged

    @property
    def verified(self) -> bool:
        return self.assessment.verified and not self._propagation_failed

    @property
    def _propagation_failed(self) -> bool:
        return self.verification is not None and not self.verification.passed

    @property
    def _is_unsolved(self) -> bool:
        """Whether it is a last iterate or an interpolation, which no propagation can confirm."""
        return not self.converged and self.assessment.kind != SIMULATION

    @property
    def verdict(self) -> tuple[str, Grade]:
        """The verdict in a few words, and the grade that sets its colour."""
        kind = self.assessment.kind
        if kind == SIMULATION:
            if self._propagation_failed:
                return "simulated, but NOT VERIFIED", "doubtful"
            return "simulated, not optimized", "open"
        if kind == "interpolation":
            return "interpolated, NOT SOLVED", "doubtful"
        if not self.converged:
            status = "" if kind == CORRECTION else f" ({self.solution.status})"
            return f"NOT CONVERGED{status}", "bad"
        if not self.verified:
            return "converged, but NOT VERIFIED", "doubtful"
        if self.verification is None:
            return "converged, not propagated", "open"
        return "converged and verified", "good"

    @property
    def reasons(self) -> Reasons:
        """The assessment's message and the propagation's, without any reassurance that misleads.

        A failed propagation matters most, unless a fault is known that may explain it.
        """
        assessment, verification = self.assessment, self.verification
        if verification is None or (verification.passed and self._is_unsolved):
            return reasons_of(assessment)
        has_fault = any(found.is_fault for found in assessment.findings)
        if not (verification.passed or has_fault):
            opening = "Converged." if assessment.verified else assessment.summary
            return Reasons(f"{opening} {verification.message}".lstrip(), assessment.statements)
        lead, others = reasons_of(assessment)
        if assessment.findings:
            is_moot = verification.passed and has_fault
            return Reasons(lead, [*others, STILL_IN_DOUBT if is_moot else verification.message])
        return Reasons(f"{lead} {verification.message}", [])

    @property
    def message(self) -> str:
        lead, others = self.reasons
        return " ".join([lead, *others])

    @property
    def limits_exceeded(self) -> list[Excursion]:
        """Those along the independent propagation, or else along the solution's polynomials."""
        if self._is_unsolved:
            return []
        propagated = () if self.verification is None else self.verification.limits.values()
        worst = propagated or self.solution.record.excursions
        return [excursion for excursion in worst if excursion.relative > NEGLIGIBLE_EXCURSION]
