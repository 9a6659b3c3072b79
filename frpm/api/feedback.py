"""`frpm.Feedback`, and the calls behind `Solution.linearize` and `Solution.feedback`."""

import os
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from frpm.arguments import ModelValue, as_floats
from frpm.autodiff.rules import ADNumber
from frpm.errors import ProblemError, unknown_name, warn_of_doubt
from frpm.guidance.law import FLOWN_PHASE, FeedbackData, PhaseLaw
from frpm.guidance.linearization import Nominal
from frpm.guidance.neighbouring import neighbouring_optimal
from frpm.guidance.regulator import regulator
from frpm.guidance.riccati import check_size
from frpm.guidance.weights import Weight
from frpm.model import returns
from frpm.model.fields import Fields
from frpm.model.model import Model
from frpm.solution.data import SolutionData
from frpm.solvers.threads import single_threaded_blas


class Feedback(FeedbackData):
    """The law u = u*(t) − K(t)·(x − x*(t)) about a trajectory, as `Solution.feedback` gives it.

    `law(t, x)` gives the controls, and the law serves as `controls=` in `frpm.simulate` and
    `frpm.monte_carlo`. Outside the trajectory's span, u* and K hold, and x* follows its tangent.

    Attributes:
        nominal: The `Solution` that gives u* and x*.
        message: How the gains were found, with anything to beware of.

    Example:
        >>> import frpm
        >>> drift = frpm.Problem(
        ...     states={"x": frpm.State(initial=0)},
        ...     controls={"u": frpm.Control()},
        ...     final_time=20,
        ...     dynamics=lambda t, x, u, p: {"x": u.u},
        ... )
        >>> law = frpm.simulate(drift, controls={"u": 1}).feedback(Q={"x": 9}, R={"u": 1})
        >>> law.gain(2).round(6), round(float(law(2, {"x": 2.1}).u), 6)
        (array([[3.]]), 0.7)
    """

    def __call__(
        self, t: float, x: Fields | Mapping[str, ModelValue] | ArrayLike, phase: str | None = None
    ) -> Fields:
        """The controls, before they saturate. Inside a model or another law, this is traced.

        Args:
            t: The time.
            x: The states: a model's `x`, a dict by name, or a sequence in declared order.
            phase: The phase's name. By default, the one that a simulation is flying; else the one
                that the trajectory is in at that time.

        Returns:
            The controls, as a model's `u`: read them by name, or as one flat array.
        """
        if not isinstance(t, ADNumber):
            if (times := _finite_times(t)).ndim:
                raise ProblemError(f"a law takes one time, and was given {times.size}")
            t = float(times)
        law = self._law_at(t, phase)
        if not isinstance(x, Fields | Mapping):
            values = returns.flatten(x, "x")
            if len(values) != law.states.size:
                raise ProblemError(
                    f"x has {len(values)} values, and the law needs {law.states.size} "
                    f"({', '.join(law.states.shapes)})"
                )
            x = law.states.split(np.array(values))
        return Fields(law.controls, law(t, x))

    def gain(self, t: ArrayLike, phase: str | None = None) -> np.ndarray:
        """K(t), with a row for each control and a column for each state, in declared order.

        Args:
            t: A time, or an array of times, whose shape then comes first.
            phase: The phase's name. By default, the one that the trajectory is in at that time.
        """
        times = _finite_times(t)
        flat = times.ravel()
        owners, gains = (
            np.array([self._law_at(time, phase) for time in flat]),
            [np.empty(0)] * len(flat),
        )
        for law in set(owners):
            for k, gain in zip(np.flatnonzero(owners == law), law.gains_at(flat[owners == law])):
                gains[k] = gain
        return _stacked(gains, times.shape)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the law and its trajectory as one HDF5 file, which `frpm.load` reads.

        Args:
            path: The file. It appears whole or not at all.
        """
        from frpm.files.storage import write_feedback

        write_feedback(path, self)

    def export(
        self, path: str | os.PathLike[str], *, samples: int | None = None, step: float | None = None
    ) -> None:
        """Write x*, u* and K as a table for flight software, in the model's units.

        Args:
            path: A file that ends in .csv or .mat.
            samples: The number of rows, at even times. By default there is a row at each point of
                the trajectory.
            step: The time between rows, in place of `samples`. The end gets a row too.
        """
        from frpm.files.export import export_feedback
        from frpm.files.tabulation import Sampling

        export_feedback(self, path, Sampling(samples, step))

    def _law_at(self, t: ModelValue, phase: str | None) -> PhaseLaw:
        """The last phase that has this time, as in `Solution.at`; else the first or the last."""
        if phase is None and (flown := FLOWN_PHASE.get()) in self.phase_laws:
            phase = flown
        if phase is not None:
            if phase not in self.phase_laws:
                raise ProblemError(unknown_name(phase, "phase", self.phase_laws))
            return self.phase_laws[phase]
        first, *later = self.phase_laws.values()
        for law in reversed(later):
            if min(law.nominal.span) <= t <= max(law.nominal.span):
                return law
        is_past = later and (t - first.nominal.span[1]) * first.nominal.duration > 0
        return later[-1] if is_past else first

    def __repr__(self) -> str:
        span = f"t = {self.nominal.initial_time:g} to {self.nominal.final_time:g}"
        return f"<Feedback: {', '.join(self.nominal.control)}, from {span}>"


def feedback(
    solution: SolutionData, model: Model, Q: Weight | None, R: Weight | None, Qf: Weight | None
) -> Feedback:
    """`Solution.feedback`, which describes the arguments."""
    check_size(model)
    nominal, cautions = Nominal(solution, model), list[str]()
    with single_threaded_blas(), np.errstate(all="ignore"):
        if Q is None and R is None and Qf is None:
            law, cautions = neighbouring_optimal(nominal)
        else:
            law = regulator(nominal, Q, R, Qf)
    if cautions:
        warn_of_doubt(" ".join(cautions))
    return Feedback(law.nominal, law.gains, law.message)


def linearize(
    solution: SolutionData, model: Model, t: ArrayLike, phase: str | None
) -> tuple[np.ndarray, np.ndarray]:
    """`Solution.linearize`, which describes the arguments."""
    times, nominal = _finite_times(t), Nominal(solution, model)
    numbers, fractions = solution.places_of(times.ravel(), phase)
    A, B = [np.empty(0)] * times.size, [np.empty(0)] * times.size
    for number in np.unique(numbers).tolist():
        own = np.flatnonzero(numbers == number)
        for k, by_states, by_controls in zip(own, *nominal.jacobians(number, fractions[own])):
            A[k], B[k] = by_states, by_controls
    return _stacked(A, times.shape), _stacked(B, times.shape)


def _finite_times(t: object) -> np.ndarray:
    times = as_floats(t, "t")
    if not times.size or not np.isfinite(times).all():
        raise ProblemError(f"t is {t!r}; give a finite time, or an array of them")
    return times


def _stacked(matrices: list[np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
    """A matrix for each time, as one array whose first axes have the times' shape."""
    if len({matrix.shape for matrix in matrices}) > 1:
        raise ProblemError(
            "these times lie in phases with different variables; ask for one phase at a time"
        )
    return np.reshape(matrices, shape + matrices[0].shape)
