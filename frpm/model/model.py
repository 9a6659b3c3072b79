"""`Model`: a problem with its functions checked and traced, ready for any method."""

from collections.abc import Callable, Collection
from copy import copy
from dataclasses import dataclass, replace
from importlib import import_module

import numpy as np

from frpm.autodiff.functions import SmoothedFunction
from frpm.autodiff.schemes import FALLBACK_SCHEME, STENCILS
from frpm.forks import cached_property
from frpm.model.constraints import ScalarConstraint
from frpm.model.end_facts import EndFacts, end_facts
from frpm.model.ends_model import EndsLayout, EndsModel
from frpm.model.guesses import Guess
from frpm.model.numeric_problem import NumericProblem
from frpm.model.parameters import Parameters
from frpm.model.phase_model import PhaseModel
from frpm.model.problem import Problem
from frpm.model.sizes import Sizes, sizes_from_guess
from frpm.model.timeline import Timeline
from frpm.model.traced_functions import TracedFunctions

# The fractions of a phase at which functions are checked. They are uneven, to avoid symmetries.
SAMPLE_FRACTIONS = np.array([0.13, 0.52, 0.91])
# The largest random offset of a sample from the guess, as a fraction of each variable's size.
SAMPLE_OFFSET = 1e-3

# A phase's number and an index in its `path_constraints`, or None and an index in the ends'
# `scalar_constraints`.
ConstraintPlace = tuple[int | None, int]


@dataclass(frozen=True, eq=False)
class Model:
    """A problem's numbers and traced functions. It never changes.

    A variant, for a reformulation or for other parameter values, is a copy that shares the graphs
    and the compiled kernels.
    """

    numeric: NumericProblem
    scheme: str  # the derivative scheme that was asked for
    sizes: Sizes
    phases: tuple[PhaseModel, ...]
    ends: EndsModel
    end_facts: list[EndFacts]  # by phase
    smoothing_width: float = 0.0  # see `with_smoothed_kinks`
    winds: bool = False  # whether its time is an angle, with a local optimum for each last turn

    @classmethod
    def of(
        cls,
        numeric: NumericProblem,
        scheme: str,
        guess: Guess | None = None,
        ends_model: Callable[..., EndsModel] = EndsModel,
        traced_as: "Model | None" = None,
    ) -> "Model":
        """Trace the user's functions, and check them near `guess`, or near the declared one.

        With `traced_as`, a model of the same functions, its graphs are taken and nothing is called.
        """
        sizes, parameters = sizes_from_guess(numeric), numeric.parameters
        if traced_as is None:
            points, at_ends = _samples(numeric, guess or numeric.guess, sizes)
            traced = [TracedFunctions(parameters, samples) for samples in (*points, at_ends)]
        else:
            traced = [each.with_parameters(parameters).replayed() for each in traced_as.graphs]
        phases = tuple(PhaseModel(numeric, k, own, scheme) for k, own in enumerate(traced[:-1]))
        ends = ends_model(numeric, phases, traced[-1], scheme)
        return cls(numeric, scheme, sizes, phases, ends, end_facts(ends, sizes))

    @property
    def problem(self) -> Problem:
        return self.numeric.problem

    @property
    def parameters(self) -> Parameters:
        return self.numeric.parameters

    @property
    def timeline(self) -> Timeline:
        return self.numeric.timeline

    @property
    def sign(self) -> float:
        """The factor that turns the objective into one to minimize."""
        return -1.0 if self.numeric.problem.maximize else 1.0

    def compile(self) -> None:
        """Compile the kernels at once, so that the time is not counted as the solve's."""
        import_module("frpm.jacobian.assembler")
        _ = self.ends.function, [phase.function for phase in self.phases]
        _ = [terms.function for own in self.ends.sample_terms for terms in own]

    @property
    def graphs(self) -> list[TracedFunctions]:
        """That of each phase, and then that of the ends."""
        return [*(phase.traced for phase in self.phases), self.ends.traced]

    def with_smoothed_kinks(self, width: float) -> "Model":
        """A copy whose phases' Jacobians are averaged over `width` times each variable's scale."""
        phases = tuple(map(copy, self.phases))
        for phase in phases:
            exact = phase.function
            exact = exact.exact if isinstance(exact, SmoothedFunction) else exact
            phase.function = SmoothedFunction(exact, width, set().union(*phase.kinked_inputs))
        return replace(self, phases=phases, smoothing_width=width)

    def without(self, constraints: Collection[ConstraintPlace]) -> "Model":
        """A copy in which these constraints have no limits."""

        def relaxed(given: list[ScalarConstraint], phase: int | None) -> list[ScalarConstraint]:
            return [
                replace(c, lower=-np.inf, upper=np.inf) if (phase, k) in constraints else c
                for k, c in enumerate(given)
            ]

        phases, ends = tuple(map(copy, self.phases)), copy(self.ends)
        for phase in phases:
            phase.path_constraints = relaxed(phase.path_constraints, phase.number)
        ends.scalar_constraints = relaxed(ends.scalar_constraints, None)
        return replace(self, phases=phases, ends=ends)

    def constraint_at(self, place: ConstraintPlace) -> ScalarConstraint:
        phase, k = place
        return (
            self.ends.scalar_constraints[k]
            if phase is None
            else self.phases[phase].path_constraints[k]
        )

    @property
    def units(self) -> dict[str, str]:
        """The unit of every parameter, variable, output and constraint, by name."""
        units = dict(self.parameters.units)
        units |= {quantity.name: quantity.unit for quantity in self.ends.constraints}
        for phase in self.phases:
            quantities = phase.variables | phase.outputs | phase.constraints
            units |= {name: q.unit or units.get(name, "") for name, q in quantities.items()}
        for sampled in (each for phase in self.phases for each in phase.sampled):
            units.setdefault(sampled.given.name, sampled.quantity.unit)
        return units

    @cached_property
    def untraced(self) -> dict[str, str]:
        """Why each function that could not be traced was not, by its label."""
        return {
            label: reason for traced in self.graphs for label, reason in traced.untraced.items()
        }

    @property
    def has_cost(self) -> bool:
        has_running_cost = any(phase.running_cost for phase in self.phases)
        return bool(self.ends.cost) or has_running_cost or self.has_measurements

    @property
    def has_given_times(self) -> bool:
        """Whether it has a measurement or a point constraint."""
        return any(phase.sampled for phase in self.phases)

    @property
    def has_measurements(self) -> bool:
        return any(sampled.is_measurement for phase in self.phases for sampled in phase.sampled)

    @cached_property
    def scheme_in_use(self) -> str:
        """The scheme asked for, or finite differences if the solver needs an untraced function."""
        parts: list[PhaseModel | EndsModel] = [*self.phases, self.ends]
        differenced = not all(part.traced.is_traced(part.results) for part in parts)
        sampled = (each for phase in self.phases for each in phase.sampled)
        differenced |= not all(s.traced.is_traced(s.quantity.expressions) for s in sampled)
        return FALLBACK_SCHEME if differenced and self.scheme not in STENCILS else self.scheme

    def points(
        self, phase: int, values: np.ndarray, fractions: np.ndarray, guess: Guess
    ) -> np.ndarray:
        """A phase's points, from its variables at these fractions and a guess's other values."""
        return as_points(
            values, fractions, self.timeline.span(phase, guess.instants), guess.parameters
        )

    @cached_property
    def objective_unit(self) -> str:
        """The unit of the objective if that is a single end value, time or parameter, else ""."""
        ends, units = self.ends, []
        found = ends.traced.variable_equal_to(ends.cost)
        if (
            found is None
            or self.has_measurements
            or any(phase.running_cost for phase in self.phases)
        ):
            return ""
        for phase in self.numeric.phases:  # in the order of the ends' point
            units += 2 * [variable.unit for variable, _ in phase.components]
        units += [self.problem.time_unit] * len(self.timeline.guess)
        for name, part in self.parameters.free.slices.items():
            units += [self.parameters.units[name]] * (part.stop - part.start)
        return units[found]


def as_points(
    values: np.ndarray, fractions: np.ndarray, span: tuple[float, float], parameters: np.ndarray
) -> np.ndarray:
    """A phase's points, [values, t, parameters], from its variables at these fractions of it."""
    width = values.shape[1]
    points = np.empty((len(fractions), width + 1 + len(parameters)))
    points[:, :width], points[:, width + 1 :] = values, parameters
    points[:, width] = span[0] + fractions * (span[1] - span[0])
    return points


def _samples(
    numeric: NumericProblem, guess: Guess, sizes: Sizes
) -> tuple[list[np.ndarray], np.ndarray]:
    """Points near the guess and within the bounds: an array for each phase, and one for the ends.

    They are offset at random, since the zeros and repeated values of a guess could hide a wrong
    graph.
    """
    random, count = np.random.default_rng(0), len(SAMPLE_FRACTIONS)

    def perturbed(
        values: np.ndarray, scale: np.ndarray, lower: np.ndarray, upper: np.ndarray
    ) -> np.ndarray:
        values, shares = (
            np.minimum(np.maximum(values, lower), upper),
            random.uniform(0.1, 1, (count, len(scale))),
        )
        shift = SAMPLE_OFFSET * np.where(np.isnan(scale), 1.0, scale) * shares
        moved = np.where(values + shift < upper, values + shift, values - shift)
        return np.minimum(np.maximum(moved, lower), upper)

    parameters, timeline = numeric.parameters, numeric.timeline
    free = perturbed(guess.parameters, sizes.parameters, parameters.lower, parameters.upper)
    instants = perturbed(guess.instants, sizes.instants, timeline.lower, timeline.upper)
    points, ends = [], []
    for k, (phase, curve, scale) in enumerate(zip(numeric.phases, guess.curves, sizes.variables)):
        bounds = phase.bounds()
        values = perturbed(curve(SAMPLE_FRACTIONS), scale, *bounds)
        span = timeline.span(k, guess.instants)
        points.append(np.hstack([as_points(values, SAMPLE_FRACTIONS, span, np.empty(0)), free]))
        sides = [perturbed(end, scale, *bounds) for end in curve(np.array([0.0, 1.0]))]
        ends.append(np.stack(sides, axis=1))
    packed = [EndsLayout.pack([e[k] for e in ends], instants[k], free[k]) for k in range(count)]
    return points, np.array(packed)
