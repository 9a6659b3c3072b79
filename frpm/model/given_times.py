"""The terms at given times: measurements and point constraints.

Like integrals, they add to the results of the ends' function (`ends_model.py`). At a sample s, with
the phase's point y_s = (x, u, t, p) there,

    a measurement adds        ½ r_s² to the cost,      r_s = (f(y_s) − value_s) / sigma_s;
    a point constraint adds   f(y_s) to its own row for that time.

Collocation takes y_s from its polynomials, and shooting ends a leg there. Both need each time to be
a fixed fraction of its phase, so that phase must have a fixed start and end.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from frpm.autodiff.differentiate import Pattern
from frpm.autodiff.functions import PointFunction
from frpm.errors import ProblemError
from frpm.forks import cached_property
from frpm.model.constraints import Quantity
from frpm.model.declarations import PointConstraint
from frpm.model.measurement import (
    MeasuredData,
    Measurement,
    by_time_and_component,
    read_data,
    read_times,
)
from frpm.model.numeric_problem import NumericProblem
from frpm.model.traced_functions import TracedFunctions

COST = 0  # its place among the results of the ends' function; constraint k is result k + 1
SPAN_ROUNDING = 1e-9  # of its length: a time this far outside a phase counts as its end
MAX_POINT_VALUES = 10_000  # in one point constraint: its times, times its components


class GivenTimes(NamedTuple):
    """A measurement or a point constraint, and those of its times that lie in one phase."""

    name: str
    label: str  # for messages
    declared: Measurement | PointConstraint
    owner: int | None  # the number of the phase that declares it, or None for the problem
    times: np.ndarray  # all of them
    samples: np.ndarray  # the numbers of those in this phase
    fractions: np.ndarray  # of this phase, for those


def given_times_of(numeric: NumericProblem, number: int) -> list[GivenTimes]:
    """Those of one phase. Raises if a time lies in no phase, or in one whose times are free."""
    found, phase = [], numeric.phases[number]
    for owner, part, place in ((None, numeric.problem, ""), (number, phase.declared, phase.place)):
        for name, declared in [*part.measurements.items(), *part.constraints.items()]:
            if isinstance(declared, Measurement | PointConstraint):
                kind = "measurement" if isinstance(declared, Measurement) else "constraint"
                times = read_times(declared.times, label := f"{kind} {name!r}{place}")
                samples = np.flatnonzero(_phases_at(numeric, owner, times, label) == number)
                start, end = numeric.timeline.span(number)
                if len(samples):
                    fractions = np.clip((times[samples] - start) / (end - start), 0.0, 1.0)
                    found.append(
                        GivenTimes(name, label, declared, owner, times, samples, fractions)
                    )
    return found


def _phases_at(
    numeric: NumericProblem, owner: int | None, times: np.ndarray, label: str
) -> np.ndarray:
    """The number of the phase of each time. Where two have it, the later, as in `Solution.at`."""
    timeline, found = numeric.timeline, np.full(len(times), -1)
    numbers = range(len(numeric.phases)) if owner is None else [owner]
    spans = {k: sorted(timeline.span(k)) for k in numbers if not timeline.is_free(k)}
    for k, (low, high) in spans.items():
        margin = SPAN_ROUNDING * (high - low)
        found[(times >= low - margin) & (times <= high + margin) & (low < high)] = k
    if (found >= 0).all():
        return found
    if len(spans) < len(numbers):
        raise ProblemError(
            f"{label} has the time {times[found < 0][0]:.10g}, which lies in no phase with a fixed "
            "start and end. Fix the final time. If it must be free, end one phase on the last "
            "given time, and add a free one after it"
        )
    raise ProblemError(
        f"{label} has the time {times[found < 0][0]:.10g}, outside the span from "
        f"{np.min([*spans.values()]):.10g} to {np.max([*spans.values()]):.10g}"
    )


@dataclass(frozen=True, eq=False)
class Sampled:
    """A `GivenTimes` with its traced function f."""

    given: GivenTimes
    quantity: Quantity
    traced: TracedFunctions
    scheme: str

    @property
    def is_measurement(self) -> bool:
        return isinstance(self.given.declared, Measurement)

    @cached_property
    def function(self) -> PointFunction:
        """f, with its derivatives."""
        return self.traced.function(list(self.quantity.expressions), self.scheme)

    @cached_property
    def data(self) -> MeasuredData:
        """A measurement's data at all of its times, which must fit the shape of f."""
        declared, label, size = (
            self.given.declared,
            self.given.label,
            len(self.quantity.expressions),
        )
        assert isinstance(declared, Measurement)
        data = read_data(declared, label)
        if data.values[0].size != size:
            raise ProblemError(
                f"{label} has values of shape {data.values.shape}, and its function gives "
                f"{size} for each time"
            )
        return data

    def as_a_constraint(self) -> tuple[Quantity, PointConstraint]:
        """A point constraint as one on the ends, with a component for each time and value of f."""
        given, like = self.given, self.quantity
        shape, declared = (len(given.times), *like.shape), given.declared
        assert isinstance(declared, PointConstraint)
        if (count := len(given.times) * len(like.expressions)) > MAX_POINT_VALUES:
            raise ProblemError(
                f"{given.label} limits {count:,} values, and may limit {MAX_POINT_VALUES:,}; a "
                "PathConstraint holds at all times"
            )
        flat = {
            name: by_time_and_component(np.array(limit, object), shape, f"{name}= of {given.label}")
            .ravel()
            .tolist()
            for name in ("lower", "upper", "equals", "scale")
            if not isinstance(limit := getattr(declared, name), str | None)
        }
        quantity = Quantity(
            given.name,
            "constraint",
            shape,
            "",
            ((),) * count,
            phase=given.owner,
            place="" if given.owner is None else like.place,
            times=tuple(given.times.tolist()),
        )
        return quantity, replace(declared, unit=declared.unit or like.unit, **flat)


class MisfitFunction:
    """±½ r² of a measurement, as a `PointFunction` that takes the points of its samples alone.

    Its gradient is ±r ∇r, and its Hessian ±(∇r ∇rᵀ + r ∇²r). With `gauss_newton`, the second term
    is left out. The sign is negative in an objective that is maximized.
    """

    def __init__(self, sampled: Sampled, sign: float, gauss_newton: bool = False) -> None:
        self._f, self._gauss_newton = sampled.function, gauss_newton
        own = sampled.given.samples
        values, sigma = (part[own].reshape(len(own), -1) for part in sampled.data[1:])
        self._values, self._is_known = values, ~np.isnan(values)
        self._weights = np.divide(sign, sigma**2, out=np.zeros(values.shape), where=self._is_known)
        self.jacobian_pattern: Pattern = self._f.jacobian_pattern
        results, inputs = self.jacobian_pattern
        # The pairs of the Jacobian's entries whose products make up ∇r ∇rᵀ.
        self._pairs = np.nonzero((results[:, None] == results) & (inputs[:, None] >= inputs))
        entries = np.hstack([inputs[np.array(self._pairs)], self._f.hessian_pattern])
        (first, second), places = np.unique(entries, axis=1, return_inverse=True)
        self.hessian_pattern: Pattern = first, second
        self._places = places.ravel()  # in that pattern: of each product, then each entry of ∇²f

    def _errors(self, points: np.ndarray) -> np.ndarray:
        return np.where(self._is_known, self._f.values(points) - self._values, 0.0)

    def _jacobian_of_f(self, points: np.ndarray, scale: np.ndarray) -> np.ndarray:
        is_known = self._is_known[:, self.jacobian_pattern[0]]
        return np.where(is_known, self._f.jacobian(points, scale), 0.0)

    def values(self, points: np.ndarray) -> np.ndarray:
        return self._weights * self._errors(points) ** 2 / 2

    def jacobian(self, points: np.ndarray, scale: np.ndarray) -> np.ndarray:
        factors = self._weights * self._errors(points)
        return factors[:, self.jacobian_pattern[0]] * self._jacobian_of_f(points, scale)

    def hessian(self, points: np.ndarray, scale: np.ndarray, weights: np.ndarray) -> np.ndarray:
        (one, other), weights = self._pairs, weights * self._weights
        entries = self._jacobian_of_f(points, scale)
        terms = weights[:, self.jacobian_pattern[0][one]] * entries[:, one] * entries[:, other]
        if len(self._places) > len(one) and not self._gauss_newton:
            curved = self._f.hessian(points, scale, weights * self._errors(points))
            terms = np.hstack([terms, np.where(self._is_known.any(axis=1)[:, None], curved, 0.0)])
        total = np.zeros((len(self.hessian_pattern[0]), len(points)))
        for place, term in zip(self._places.tolist(), terms.T):
            total[place] += term
        return total.T


@dataclass(frozen=True, eq=False)
class SampleTerms:
    """What one `Sampled` adds to the results of the ends' function.

    Term j adds result `components[j]` of `function`, at the point `samples[j]` of this phase's
    given times, to the ends' result `targets[j]`.
    """

    sampled: Sampled
    samples: np.ndarray
    components: np.ndarray
    targets: np.ndarray
    sign: float  # of the objective

    @property
    def fractions(self) -> np.ndarray:
        return self.sampled.given.fractions

    @property
    def size(self) -> int:
        """The number of results of `function`."""
        return len(self.sampled.quantity.expressions)

    @cached_property
    def function(self) -> PointFunction:
        sampled = self.sampled
        return MisfitFunction(sampled, self.sign) if sampled.is_measurement else sampled.function

    @cached_property
    def gauss_newton(self) -> PointFunction:
        """The same, with a Hessian that lacks the curvature of a measurement's residuals."""
        is_misfit = self.sampled.is_measurement
        return (
            MisfitFunction(self.sampled, self.sign, gauss_newton=True)
            if is_misfit
            else self.function
        )

    def add_to(self, results: np.ndarray, by_sample: np.ndarray) -> None:
        """Add the terms, or their derivatives, from an array by sample and component."""
        np.add.at(results, self.targets, by_sample[self.samples, self.components])

    def weights(self, of_results: np.ndarray) -> np.ndarray:
        """The weights by sample and component, from those of the ends' results."""
        places, count = self.samples * self.size + self.components, len(self.fractions)
        return np.bincount(places, of_results[self.targets], count * self.size).reshape(count, -1)

    @cached_property
    def entries(self) -> tuple[np.ndarray, np.ndarray]:
        """Pairs of a term, and an entry of the Jacobian of `function` that belongs to it."""
        terms, entries = np.nonzero(self.components[:, None] == self.function.jacobian_pattern[0])
        return terms, entries


class SampleEffects(NamedTuple):
    """How strongly a phase's inputs act through its terms, as sums of magnitudes."""

    values: np.ndarray  # by result of the ends' function, with their signs
    jacobian: np.ndarray  # by that result and the phase's input
    curvature: np.ndarray  # of the cost, by input


def sample_effects(
    terms: list[SampleTerms], points: list[np.ndarray], scale: np.ndarray, result_count: int
) -> SampleEffects:
    """Those of one phase's terms, each at its own points. What is not finite counts as zero."""
    jacobian = np.zeros((result_count, len(scale)))
    found = SampleEffects(np.zeros(result_count), jacobian, np.zeros(len(scale)))

    def finite(values: np.ndarray) -> np.ndarray:
        return np.where(np.isfinite(values), values, 0.0)

    for each, own in zip(terms, points):
        function, (term, entry) = each.function, each.entries
        each.add_to(found.values, finite(function.values(own)))
        entries = np.abs(finite(function.jacobian(own, scale)))[each.samples[term], entry]
        np.add.at(
            found.jacobian, (each.targets[term], function.jacobian_pattern[1][entry]), entries
        )
        if each.sampled.is_measurement:
            first, second = function.hessian_pattern
            hessian = finite(function.hessian(own, scale, np.ones((len(own), each.size))))
            found.curvature[first[first == second]] += np.abs(hessian).sum(axis=0)[first == second]
    return found
