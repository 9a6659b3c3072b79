"""A feedback law as data, and as polynomials in time that a simulation can trace."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np

from frpm.arguments import ModelValue
from frpm.autodiff.arrays import wrap
from frpm.errors import ProblemError
from frpm.forks import cached_property
from frpm.model import returns
from frpm.model.fields import Fields, Layout
from frpm.solution.data import SolutionData
from frpm.solution.piecewise import (
    ChebyshevSeries,
    Pieces,
    PiecewisePolynomial,
    fitted,
    in_time,
    joined,
)
from frpm.solution.trajectory import PhaseTrajectory, rounding_margin

# The name of the phase that is being flown, while a simulation calls a user's own control function.
FLOWN_PHASE: ContextVar[str | None] = ContextVar("flown_phase", default=None)


@contextmanager
def flying(phase: str) -> Iterator[None]:
    token = FLOWN_PHASE.set(phase)
    try:
        yield
    finally:
        FLOWN_PHASE.reset(token)


class PhaseLaw:
    """u = u*(t) − K(t)·(x − x*(t)) in one phase, on any kind of number.

    Outside the phase's span, u* and K hold the values at its nearer end. x* follows its tangent
    there, as a vehicle under that u* would.

    Attributes:
        nominal: The phase that gives x* and u*.
        gains: K by rows, as a function of tau. With None the law is u*(t) alone.
        states, controls: The layouts of x and u.
    """

    def __init__(self, nominal: PhaseTrajectory, gains: ChebyshevSeries | None = None) -> None:
        self.nominal, self.gains = nominal, gains
        self.states, self.controls = (
            Layout({name: nominal.layout.shapes[name] for name in group}, kind)
            for kind, group in (("state", nominal.state), ("control", nominal.control))
        )

    def __call__(self, t: ModelValue, x: Fields | Mapping[str, ModelValue]) -> np.ndarray:
        """The controls as one flat vector. The states are read from `x` by name."""
        if not self.controls.size:
            return np.empty(0)
        on_nominal = self._polynomials[0](t)
        controls = on_nominal[len(on_nominal) - self.controls.size :]
        if self.gains is not None:
            errors = [a - b for a, b in zip(self._read(x), on_nominal)]
            gains = iter(self._polynomials[1](t))
            controls = [u - sum(next(gains) * error for error in errors) for u in controls]
        return wrap(np.array(controls))

    def gains_at(self, times: np.ndarray) -> np.ndarray:
        """K at these times, of shape (times, controls, states)."""
        entries = [] if self.gains is None else self._polynomials[1](times)
        return np.transpose(entries).reshape(len(times), self.controls.size, self.states.size)

    @cached_property
    def knots(self) -> np.ndarray:
        """The span's ends, and the times at which one polynomial gives way to the next."""
        return np.unique(np.concatenate([self.nominal.span, *(p.starts[1:] for p in self._pieces)]))

    @cached_property
    def _pieces(self) -> list[Pieces]:
        """Those of (x*, u*), and then those of K. Without gains, those of u* alone."""
        phase, count = self.nominal, self.states.size
        used = slice(count if self.gains is None else 0, count + self.controls.size)
        values, is_continuous = phase.values[:, used], phase.continuous[used]

        def unclipped(tau: np.ndarray) -> np.ndarray:
            as_state, as_control = (
                phase.grid.interpolation(tau, k) @ values for k in (False, True)
            )
            return np.where(is_continuous, as_state, as_control)

        lower = np.where(is_continuous, -np.inf, phase.bounds[0][used])
        upper = np.where(is_continuous, np.inf, phase.bounds[1][used])
        pieces = [fitted(phase, unclipped, (lower, upper))]
        if self.gains is not None:
            unbounded = np.full(self.gains.coefficients.shape[2], np.inf)
            pieces.append(in_time(phase, self.gains, (-unbounded, unbounded)))
        return pieces

    @cached_property
    def _polynomials(self) -> list[PiecewisePolynomial]:
        first, last = sorted(self.nominal.span)
        margin = rounding_margin(np.array([first, last]))
        whole = [joined([pieces], [first - margin], last + margin) for pieces in self._pieces]
        for pieces, first_held in zip(whole, (-self.controls.size, 0)):
            pieces.coefficients[[0, -1], 1, first_held:] = 0.0  # the slopes of the tangents
        return list(map(PiecewisePolynomial, whole))

    def _read(self, x: Fields | Mapping[str, ModelValue]) -> list[ModelValue]:
        values = []
        for name, part in self.states.slices.items():
            if name not in x:
                raise ProblemError(f"the feedback law needs the state {name!r}, and has no value")
            found = returns.flatten(x[name], f"the state {name!r} of the feedback law")
            if len(found) != part.stop - part.start:
                raise ProblemError(
                    f"the feedback law needs {part.stop - part.start} values of the state "
                    f"{name!r}, and has {len(found)}"
                )
            values += found
        return values


class FeedbackData:
    """The parts of a law. `frpm.Feedback` documents them."""

    def __init__(
        self, nominal: SolutionData, gains: Sequence[ChebyshevSeries | None], message: str
    ) -> None:
        """Join the parts of a law. Users get one from `Solution.feedback` or `load`."""
        self.nominal, self.gains, self.message = nominal, tuple(gains), message
        pairs = zip(nominal.trajectory.phases, gains, strict=True)
        self.phase_laws = {phase.name: PhaseLaw(phase, own) for phase, own in pairs}

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), (self.nominal, self.gains, self.message)
