"""An ODE as the compiled integrator takes it, its solution, and the failure of any integration."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from frpm.autodiff.differentiate import CACHED_MODELS
from frpm.autodiff.functions import Batch
from frpm.autodiff.graph import Program
from frpm.integration.tableaus import dense_basis

BLOWN_UP = 1e6  # a failure is blamed on a state that has grown to this many times its typical size


class IntegrationFailure(ArithmeticError):
    """An integration cannot continue.

    Attributes:
        time: The value of the independent variable at which it stopped, or NaN if none is known.
        reason: Why, as a clause that names the state at fault.
        raised: The model's own exception, if that is the cause.
        state: The number of the state at fault, or 0 if there is none.
    """

    def __init__(
        self, time: float, reason: str, raised: Exception | None = None, state: int = 0
    ) -> None:
        super().__init__(time, reason)
        self.time, self.reason, self.raised, self.state = time, reason, raised, state

    def __str__(self) -> str:
        return self.reason if math.isnan(self.time) else f"at t = {self.time:.6g}, {self.reason}"


class OutOfSteps(IntegrationFailure):
    """The integration reached its limit on the number of steps."""


class DeadEnd(IntegrationFailure):
    """No step goes on, however short: a rate is singular there, or has no value.

    Attributes:
        point: The [y, t, q] of the last stage that was tried.
        has_no_value: Whether a rate is not finite there, though no state has blown up.
    """

    point: np.ndarray
    has_no_value = False


class Sliding(IntegrationFailure):
    """The rates on both sides of a switching surface point toward it, so neither branch holds."""


@dataclass(frozen=True, eq=False)
class ODESystem:
    """The right-hand side of dy/dt = f(y, t, q), as a function of the point [y, t, q].

    It is machine code at `address`, or else the Python `function`.
    """

    labels: Sequence[str]  # the name of each state, for the message of a failure
    width: int  # the least length of a point
    address: int = 0
    constants: np.ndarray = field(default_factory=lambda: np.empty(0))
    function: Batch | None = None  # from points (runs, width) to rates (runs, states)
    code: object = None  # keeps the machine code alive
    program: Program | None = None  # that of the rates, which keeps its roots' code alive


@dataclass(frozen=True, eq=False)
class Guard:
    """What locates the events of a system whose point ends with held modes (`held_branches.py`)."""

    system: ODESystem  # of the same point. Its results are the margins, the modes and the noise
    states: Sequence[Sequence[int]]  # by surface, the states that it reads, for a message
    margins: ODESystem | None = None  # the margins alone, which speed up a long guard


def compiled_system(
    program: Program, constants: ArrayLike = (), labels: Sequence[str] | None = None
) -> ODESystem:
    """Compile a program whose variables are [y, t, q] and whose results are the rates of y."""
    size, values = len(program.levels[0]), np.array(constants, dtype=float)
    needed = _inputs(program)
    if "weight" in needed or needed.get("constant", 0) > len(values):
        raise ValueError("the program reads weights, or more constants than were given")
    labels = [f"component {k}" for k in range(size)] if labels is None else labels
    if len(labels) != size:
        raise ValueError(f"there are {len(labels)} labels for {size} rates")
    code, address = _compile(program)
    width = max(size + 1, needed.get("variable", 0))
    return ODESystem(labels, width, address, values, code=code, program=program)


@lru_cache(maxsize=CACHED_MODELS)
def _inputs(program: Program) -> dict[str, int]:
    """How many inputs of each kind the program reads."""
    needed: dict[str, int] = {}
    for step in program.steps[: program.ends[0]]:
        if step.name in ("variable", "constant", "weight"):
            needed[step.name] = max(needed.get(step.name, 0), step.data + 1)
    return needed


def python_system(function: Batch, labels: Sequence[str]) -> ODESystem:
    """A system whose rates come from a Python function, for a model that is not traced."""
    return ODESystem(labels, len(labels) + 1, function=function)


@lru_cache(maxsize=CACHED_MODELS)
def _compile(program: Program) -> tuple[object, int]:
    # Even a very long program is compiled: one point at a time, NumPy is a thousand times slower.
    from frpm.autodiff.emit import compile_loop

    loop = compile_loop(program)
    return loop, loop.address


@dataclass(frozen=True, eq=False)
class ODESolution:
    """The result of the compiled integrator. A state has the shape of the initial value.

    A *leg* is the interval between two of the requested times. No step crosses from one leg into
    the next.

    Attributes:
        arrivals: The state at the end of each leg.
        steps: The times that bound the steps: step k runs from `steps[k]` to `steps[k + 1]`.
        legs: The number of the leg that holds each step.
        polynomials: The dense output, of shape (steps, 1 + terms, states): the state at the start
            of the step, and then the coefficients of `dense_basis`. None unless it was asked for.
        modes: With a `Guard`, the modes that each step held, (steps, surfaces).
        crossed: With a `Guard`, whether each surface was crossed at each of `steps`. Only an event
            that ended the integration is in the last row.
    """

    arrivals: np.ndarray
    steps: np.ndarray
    legs: np.ndarray
    polynomials: np.ndarray | None
    modes: np.ndarray | None = None
    crossed: np.ndarray | None = None

    @property
    def has_ended_early(self) -> bool:
        """Whether a terminal event ended the integration."""
        return self.crossed is not None and bool(self.crossed[-1].any())

    @property
    def mode_changes(self) -> np.ndarray:
        """The times at which the modes change."""
        if self.modes is None:
            return np.empty(0)
        modes = np.nan_to_num(self.modes, nan=0.5)  # which is no other mode
        return self.steps[1:-1][(modes[1:] != modes[:-1]).any(axis=1)]

    def modes_from(self, times: np.ndarray) -> np.ndarray:
        """The modes that hold just after each of these times, in an integration forward."""
        assert self.modes is not None
        return self.modes[np.searchsorted(self.steps[1:-1], times, "right")]

    @property
    def final(self) -> np.ndarray:
        return self.arrivals[-1]

    def at(self, times: ArrayLike) -> np.ndarray:
        """The states at any times within the span. The end of a leg belongs to that leg."""
        t = np.asarray(times, dtype=float)
        if not len(self.legs):
            return np.broadcast_to(self.final, t.shape + self.final.shape).copy()
        direction = np.sign(self.steps[-1] - self.steps[0])
        step = np.searchsorted(direction * self.steps[1:-1], direction * t)
        start = self.steps[step]
        return self.within(step, (t - start) / (self.steps[step + 1] - start))

    def within(self, steps: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """The states at the fractions θ, from 0 to 1, of the steps with these numbers."""
        if self.polynomials is None:
            raise ValueError("the system was integrated without dense=True")
        basis = dense_basis(theta, self.polynomials.shape[1] - 1)[..., None, :]
        chosen = self.polynomials[steps]
        values = chosen[..., 0, :] + (basis @ chosen[..., 1:, :])[..., 0, :]
        return values.reshape(values.shape[:-1] + self.final.shape)
