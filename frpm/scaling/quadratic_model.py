"""What the scaling rules measure: a model's typical values and derivatives along a trajectory.

⟨·⟩ is the mean magnitude over evenly spaced times. When one variable v moves by d, a result F of
the model (a rate, a constraint or the objective) is taken to change by

    ΔF(d) = g d + h d² / 2,    with g = ⟨∂F/∂v⟩ and h = ⟨∂²F/∂v²⟩.

This quadratic model has no signs and no mixed terms: it only gives orders of magnitude. An integral
over a phase of duration T adds T times its integrand's g and h.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from frpm.autodiff.functions import PointFunction
from frpm.model.ends_model import EndsLayout
from frpm.model.given_times import SampleEffects, sample_effects
from frpm.model.guesses import Guess
from frpm.model.model import Model
from frpm.model.sizes import SAMPLE_TAUS
from frpm.scaling.scales import Scaling, split_joined

OBJECTIVE = 0  # its place among the endpoint function's results; the constraints follow it


def mean_magnitude(values: np.ndarray) -> np.ndarray:
    """⟨values⟩ along the first axis, leaving out those that are not finite."""
    finite = np.isfinite(values)
    return np.where(finite, np.abs(values), 0.0).sum(axis=0) / np.maximum(finite.sum(axis=0), 1)


def running_cost_index(model: Model, phase: int) -> int:
    """The place of the running cost among the results of a phase's function."""
    return len(model.phases[phase].rates)


def integrals(model: Model, phase: int) -> Iterator[tuple[int, int]]:
    """Pairs of a result of the phase's function, and the endpoint result that holds its integral.

    The running cost adds to the objective, and each integrand to its constraint.
    """
    cost = running_cost_index(model, phase)
    yield cost, OBJECTIVE
    for component, constraint in model.ends.integral_terms[phase]:
        yield cost + 1 + component, OBJECTIVE + 1 + constraint


@dataclass(frozen=True)
class SampledFunction:
    """A phase's function, or the endpoint function, at the points where it is sampled."""

    function: PointFunction
    result_count: int
    points: np.ndarray  # (points, inputs)
    scales: np.ndarray  # (inputs,)
    moves: np.ndarray  # the scales, but 0 for an input that the solver cannot move

    def jacobian(self) -> np.ndarray:
        """⟨∂F/∂v⟩, of shape (results, inputs)."""
        matrix = np.zeros((self.result_count, len(self.scales)))
        entries = self.function.jacobian(self.points, self.scales)
        matrix[self.function.jacobian_pattern] = mean_magnitude(entries)
        return matrix

    def hessian(self, result: int) -> np.ndarray:
        """⟨∂²F/∂v∂w⟩ of one result, for each entry of the Hessian's sparsity pattern."""
        weights = np.zeros((len(self.points), self.result_count))
        weights[:, result] = 1.0
        return mean_magnitude(self.function.hessian(self.points, self.scales, weights))

    def linear_changes(self) -> np.ndarray:
        """⟨∂F/∂v⟩ s_v: each result's change as each input moves by its scale; (results, inputs)."""
        return self.jacobian() * self.moves

    def quadratic_changes(self, result: int) -> np.ndarray:
        """⟨∂²F/∂v∂w⟩ s_v s_w / 2 of one result, for each entry of the Hessian's pattern."""
        first, second = self.function.hessian_pattern
        return self.hessian(result) * self.moves[first] * self.moves[second] / 2


class TrajectorySamples:
    """A guess at these times or at even ones, clipped to the bounds. Lists are by phase."""

    def __init__(self, model: Model, guess: Guess, taus: Sequence[np.ndarray] = ()) -> None:
        self.model, self.guess = model, guess
        taus = taus or [SAMPLE_TAUS] * len(model.phases)
        self.values = [
            np.clip(curve(tau), phase.lower, phase.upper)
            for phase, curve, tau in zip(model.phases, guess.curves, taus)
        ]
        # The first and last times are left out, since a model may be singular there.
        self._points = [
            model.points(k, values, taus[k], guess)[1:-1] for k, values in enumerate(self.values)
        ]
        self._end_point = EndsLayout.pack(self.values, guess.instants, guess.parameters)[None]
        spans = (model.timeline.span(k, guess.instants) for k in range(len(model.phases)))
        self.durations = [abs(end - start) for start, end in spans]

    def integrated_results(self, phase: int) -> np.ndarray:
        """T ⟨F⟩ for each result of a phase's function. For a rate, it is the state's travel."""
        results = self.model.phases[phase].function.values(self._points[phase])
        return self.durations[phase] * mean_magnitude(results)

    def along(self, phase: int, scaling: Scaling) -> SampledFunction:
        """A phase's function: its rates, running cost, integrands and path constraints."""
        part, scales = self.model.phases[phase], scaling.of_point(self.model, phase)
        points = self._points[phase]
        return SampledFunction(part.function, len(part.results), points, scales, self.moves(scales))

    def at_ends(self, scaling: Scaling) -> SampledFunction:
        """The endpoint function: the terminal cost and the end constraints, without integrals."""
        part, scales = self.model.ends, scaling.of_ends()
        point = self._end_point
        return SampledFunction(part.function, len(part.results), point, scales, self.moves(scales))

    def at_given_times(self, scaling: Scaling) -> Iterator[tuple[int, SampleEffects, np.ndarray]]:
        """For each phase with terms at given times: its number, their effects, and its moves."""
        model, guess = self.model, self.guess
        for phase, curve, terms in zip(model.phases, guess.curves, model.ends.sample_terms):
            if terms:
                k, scales = phase.number, scaling.of_point(model, phase.number)
                points = [
                    model.points(k, curve(tau).clip(phase.lower, phase.upper), tau, guess)
                    for tau in (each.fractions for each in terms)
                ]
                effects = sample_effects(terms, points, scales, len(model.ends.results))
                yield k, effects, self.moves(scales)

    def moves(self, scales: np.ndarray) -> np.ndarray:
        """Scales that end with the parameters', with 0 for those that are fixed within a solve.

        Those are the constants that a sweep or a sensitivity varies from one solve to the next.
        """
        varied = self.model.parameters.varied
        return scales * np.append(np.ones(len(scales) - len(varied)), ~varied)


@dataclass(frozen=True)
class QuadraticModel:
    """ΔF(d) for some results F. The variables are in the order of `Scaling.joined()`."""

    values: np.ndarray  # F, of shape (points, results)
    jacobian: np.ndarray  # g, of shape (results, variables)
    hessian_diagonal: np.ndarray  # h, likewise

    def __getitem__(self, results: slice) -> "QuadraticModel":
        return QuadraticModel(
            self.values[:, results], self.jacobian[results], self.hessian_diagonal[results]
        )

    def changes(self, moves: np.ndarray) -> np.ndarray:
        """ΔF(d), of shape (results, variables), given a move d for each variable."""
        return self.jacobian * moves + self.hessian_diagonal * moves**2 / 2

    def moves(self, changes: np.ndarray) -> np.ndarray:
        """The inverse: d, given a ΔF for each result. NaN where a variable has no effect.

        d = 2 ΔF / (g + √(g² + 2 h ΔF)), the form of the positive root that also holds for h = 0.
        """
        g, h, change = self.jacobian, self.hessian_diagonal, changes[:, None]
        moves = 2 * change / (g + np.sqrt(g**2 + 2 * h * change))
        return np.where(np.isfinite(moves) & (moves > 0), moves, np.nan)


@dataclass(frozen=True)
class QuadraticProblem:
    """The quadratic models of the objective and the constraints, with their integrals."""

    objective: QuadraticModel
    end_constraints: QuadraticModel
    path_constraints: list[QuadraticModel]  # by phase


def quadratic_problem(
    samples: TrajectorySamples, scaling: Scaling, wanted: np.ndarray
) -> QuadraticProblem:
    """Fit the quadratic models.

    Each h costs a Hessian, so it is left at 0 for a result that depends on no `wanted` variable.
    """
    model = samples.model
    *phase_columns, end_columns = _joined_columns(model)
    ends = _fit(samples.at_ends(scaling), end_columns, wanted, slice(None))
    path_constraints = []
    for k, (phase, duration) in enumerate(zip(model.phases, samples.durations)):
        with_hessian = slice(running_cost_index(model, k), None)
        along = _fit(samples.along(k, scaling), phase_columns[k], wanted, with_hessian)
        for integrand, total in integrals(model, k):
            ends.values[0, total] += duration * along.values[:, integrand].mean()
            ends.jacobian[total] += duration * along.jacobian[integrand]
            ends.hessian_diagonal[total] += duration * along.hessian_diagonal[integrand]
        path_constraints.append(along[phase.first_path_result :])
    for k, effects, _ in samples.at_given_times(scaling):
        is_variable = phase_columns[k] < ends.jacobian.shape[1]  # t is none
        columns = phase_columns[k][is_variable]
        ends.values[0] += effects.values
        ends.jacobian[:, columns] += effects.jacobian[:, is_variable]
        ends.hessian_diagonal[OBJECTIVE, columns] += effects.curvature[is_variable]
    return QuadraticProblem(ends[: OBJECTIVE + 1], ends[OBJECTIVE + 1 :], path_constraints)


def _joined_columns(model: Model) -> list[np.ndarray]:
    """Each input's place in `Scaling.joined()`: for each phase's function, then the endpoints'.

    Times have no place there, and all get the one after the last.
    """
    time = sum(phase.width for phase in model.phases) + model.parameters.free.size
    *variables, parameters = split_joined(model, np.arange(time))
    instants = np.full(len(model.phases) + 1, time)
    ends = EndsLayout.pack([columns[None] for columns in variables], instants, parameters)
    return [*(np.concatenate([columns, [time], parameters]) for columns in variables), ends]


def _fit(
    sampled: SampledFunction, columns: np.ndarray, wanted: np.ndarray, with_hessian: slice
) -> QuadraticModel:
    """The model of one function. Inputs with one column, as a state's two ends, are summed."""
    function, wanted = sampled.function, np.append(wanted, False)  # the times' column
    jacobian, diagonal = np.zeros((2, sampled.result_count, len(wanted)))
    results, inputs = function.jacobian_pattern
    np.add.at(jacobian, (results, columns[inputs]), sampled.jacobian()[results, inputs])

    first, second = function.hessian_pattern
    on_diagonal = first == second
    affected = set(results[wanted[columns[inputs]]].tolist())
    for result in affected.intersection(range(sampled.result_count)[with_hessian]):
        entries = sampled.hessian(result)[on_diagonal]
        np.add.at(diagonal[result], columns[first[on_diagonal]], entries)
    values = function.values(sampled.points).copy()
    return QuadraticModel(values, jacobian[:, :-1], diagonal[:, :-1])
