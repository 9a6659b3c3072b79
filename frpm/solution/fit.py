"""A fit to measurements: the model beside the data, the estimates, and what to doubt in them."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from frpm.errors import ProblemError, unknown_name
from frpm.model.fields import Layout
from frpm.model.given_times import Sampled, SampleTerms
from frpm.model.model import Model
from frpm.solution.assessment import Finding
from frpm.solution.trajectory import Arrays, Trajectory, rounding_margin

# n samples fit poorly if Σ r² exceeds the first of these times n, plus the second. Noise of the
# stated sigma does so less than once in 10,000 fits, whatever n is.
POOR_FIT = 4.0, 12.0
LONG_GAP = 10.0  # times the usual step between samples
SAMPLE_FIELDS = "times", "values", "sigma", "modelled"  # of `Measured`; files use these names


@dataclass(frozen=True)
class Measured:
    """One measurement, with a row for each sample."""

    times: np.ndarray
    values: np.ndarray
    sigma: np.ndarray
    modelled: np.ndarray
    quantity: str = ""  # the state, control or output that it names, if it names one

    @property
    def residual(self) -> np.ndarray:
        return self.modelled - self.values

    @property
    def misfit(self) -> np.ndarray:
        """(residual / sigma)² for each value that is not missing."""
        return ((self.residual / self.sigma) ** 2)[~np.isnan(self.values)]

    def curve(self) -> tuple[np.ndarray, np.ndarray]:
        """The times and the model's values to draw, with NaN across each long gap in the data."""
        each = self.in_order()
        steps = np.diff(each.times)
        usual = np.median(steps[steps > 0]) if steps.any() else 0.0
        gaps = 1 + np.flatnonzero(steps > LONG_GAP * usual)
        return np.insert(each.times, gaps, np.nan), np.insert(each.modelled, gaps, np.nan, axis=0)

    def in_order(self) -> "Measured":
        """The same, sorted by time."""
        order = self.times.argsort(kind="stable")
        return replace(self, **{name: getattr(self, name)[order] for name in SAMPLE_FIELDS})


@dataclass(frozen=True)
class Estimates:
    """The free parameters and initial states of a fit, with the covariance of their components.

    A variance is infinite if the data do not determine that component, and NaN if it is on a bound.
    """

    value: Arrays
    covariance: np.ndarray

    @property
    def layout(self) -> Layout:
        return Layout({name: np.shape(value) for name, value in self.value.items()}, "estimate")

    @property
    def standard_error(self) -> Arrays:
        return self.layout.split(np.sqrt(np.diag(self.covariance)))

    def covariance_of(self, names: tuple[str, ...]) -> np.ndarray:
        """The rows and columns of these estimates, or of all if none is named."""
        slices, every = self.layout.slices, np.arange(len(self.covariance))
        for name in names:
            if not isinstance(name, str) or name not in slices:
                raise ProblemError(unknown_name(name, "estimate", slices))
        chosen = np.concatenate([every[slices[name]] for name in names]) if names else every
        return self.covariance[np.ix_(chosen, chosen)]


def unit_of_estimate(name: str, units: Mapping[str, str]) -> str:
    """That of a parameter, or of the state in "x.initial" or "phase.x.initial"."""
    return units.get(name, units.get(name.removesuffix(".initial").rpartition(".")[2], ""))


def _fractions(sampled: Sampled, trajectory: Trajectory, number: int) -> np.ndarray:
    """τ at its times. It is NaN where a simulation has stopped before them."""
    arc, times = trajectory.phases[number], sampled.given.times[sampled.given.samples]
    is_reached = arc.contains(times, rounding_margin(trajectory.instants))
    return np.where(is_reached, arc.tau_at(times), np.nan)


def points_at(model: Model, trajectory: Trajectory, number: int, terms: SampleTerms) -> np.ndarray:
    """A phase's points at the given times of these terms."""
    tau = terms.fractions
    return trajectory.points(model, number, trajectory.phases[number].at(tau), tau)


def sampled_values(model: Model, trajectory: Trajectory) -> list[tuple[Sampled, np.ndarray]]:
    """f of each measurement and point constraint, at all its times in whichever phases."""
    found: dict[tuple[str, int | None], tuple[Sampled, np.ndarray]] = {}
    for phase, arc in zip(model.phases, trajectory.phases):
        for sampled in phase.sampled:
            given, tau = sampled.given, _fractions(sampled, trajectory, phase.number)
            samples, tau = given.samples[~np.isnan(tau)], tau[~np.isnan(tau)]
            empty = np.full((len(given.times), len(sampled.quantity.expressions)), np.nan)
            values = found.setdefault((given.label, given.owner), (sampled, empty))[1]
            if len(tau):
                points = trajectory.points(model, phase.number, arc.at(tau), tau)
                values[samples] = phase.traced.evaluator(sampled.quantity.expressions)(points)
    return list(found.values())


def measured(values: list[tuple[Sampled, np.ndarray]]) -> dict[str, Measured]:
    """The measurements among `sampled_values`. Those of one name in several phases are joined."""
    parts: dict[str, list[tuple[np.ndarray, ...]]] = {}
    named: dict[str, str] = {}
    for sampled, modelled in values:
        if sampled.is_measurement:
            name, function = sampled.given.name, sampled.given.declared.function
            times, *tables = *sampled.data, modelled
            shaped = (table.reshape(len(times), *sampled.quantity.shape) for table in tables)
            parts.setdefault(name, []).append((times, *shaped))
            quantity = function if isinstance(function, str) else ""
            named[name] = quantity if named.get(name, quantity) == quantity else ""
    return {
        name: Measured(
            **dict(zip(SAMPLE_FIELDS, map(np.concatenate, zip(*own)))), quantity=named[name]
        )
        for name, own in parts.items()
    }


def poor_fits(measurements: Mapping[str, Measured]) -> Iterator[Finding]:
    """The measurements whose residuals are far larger than their sigma allows."""
    for name, each in measurements.items():
        squares = each.misfit
        if squares.sum() > POOR_FIT[0] * len(squares) + POOR_FIT[1]:
            message = (
                f"The residuals of measurement {name!r} are {np.sqrt(squares.mean()):.3g} times "
                "its sigma, in root mean square, so the standard errors are too small. The model "
                "or the sigma may be wrong, or this may be a poor local optimum: try other "
                "parameters, or a simulation as the guess."
            )
            yield Finding("poor_fit", message, name)
