"""`frpm.propagate`: a trajectory with its state transition tensors."""

import warnings
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from frpm.arguments import as_floats, check_function, number_within, whole_number
from frpm.correction.bvp import with_free_parameters
from frpm.correction.transition_tensors import TIMES, UNTIL, Propagation, propagate_model
from frpm.errors import ProblemError, unknown_name
from frpm.model.declarations import Output, State
from frpm.model.limits import read_numbers
from frpm.model.model import Model
from frpm.model.numeric_problem import numeric_problem
from frpm.model.parameters import ParameterValues
from frpm.model.problem import Problem
from frpm.model.returns import Dynamics
from frpm.simulation.endings import Event

DEFAULT_TOLERANCE = 1e-12  # the integrator's relative error in a step
MIN_TOLERANCE = 1e-15  # that a user may ask for; any less is below rounding
MAX_TOLERANCE = 1e-2  # that a user may ask for


def propagate(
    dynamics: Dynamics,
    initial: Mapping[str, ArrayLike] | ArrayLike,
    final_time: float,
    *,
    until: Event | None = None,
    initial_time: float = 0.0,
    parameters: ParameterValues | None = None,
    order: int = 1,
    wrt: str | Sequence[str] | None = None,
    integration_tol: float | None = None,
    tol: float | None = None,
) -> Propagation:
    """Integrate differential equations together with their state transition tensors.

    The states are carried through DOP853 as truncated Taylor series, which solves the variational
    equations of every order at once. Where the dynamics switch between branches, the tensors
    include the move of each switch.

    Args:
        dynamics: `dynamics(t, x, u, p)`, as for a `Problem`. `u` is empty.
        initial: The initial states by name, or an array, which is one state named "x".
        final_time: Where the propagation ends. It may be before `initial_time`. With `until` it is
            the horizon, within which that event must occur.
        until: `until(t, x, u, p)`, which returns one number. The propagation ends where that first
            crosses zero, in either direction. A zero at the start does not count, and a jump
            across zero does, as where `np.arctan2` wraps. The tensors of the end include
            the move of that instant.
        initial_time: Where it starts.
        parameters: The constants that `dynamics` reads from `p`, by name.
        order: The highest derivative, or 0 for none.
        wrt: What to differentiate with respect to: names of states and parameters, "initial_time"
            and "final_time". The default is every state.
        integration_tol: The relative error allowed in a step, for the states and the tensors
            alike (1e-12).
        tol: Another name for `integration_tol`.

    Returns:
        A `Propagation`.

    Raises:
        ProblemError: An argument is faulty, `until` does not cross zero, or the integration
            cannot go on. In that last case it is also an `ArithmeticError`, and gives the time
            and the cause.

    Warns:
        RuntimeWarning: The dynamics have an infinite derivative, which spoils the tensors.

    Example:
        An oscillator's state transition matrix over a quarter of its period:

        >>> import numpy as np
        >>> import frpm
        >>> quarter = frpm.propagate(lambda t, x, u, p: [x[1], -x[0]], [1.0, 0.0], np.pi / 2)
        >>> np.allclose(quarter.transition, [[0, 1], [-1, 0]])
        True
    """
    order = whole_number(order, "order", 0)
    tolerance = _read_tolerance(integration_tol, tol)
    states = _read_states(initial)
    start = read_numbers(initial_time, 1, "initial_time")[0]
    end = read_numbers(final_time, 1, "final_time")[0]
    if until is not None:
        check_function(until, "until")
    problem = Problem(
        states={n: State(initial=v, size=v.size if v.ndim else None) for n, v in states.items()},
        parameters=parameters or {},
        initial_time=start,
        # A problem needs a duration to be traced, though a propagation may have none.
        final_time=end if end != start else start + max(1.0, abs(start)),
        dynamics=dynamics,
        outputs={} if until is None else {UNTIL: Output(until)},
    )
    names = _read_wrt(wrt, problem)
    if until is not None and "final_time" in names:
        raise ProblemError(
            "wrt holds final_time, which with until is only the horizon and moves nothing. Leave "
            "it out; final_time_tensor() gives the derivatives of the event's time"
        )
    varied = with_free_parameters(problem, set(names) & set(problem.parameters))
    model = Model.of(numeric_problem(varied), "dual")
    inputs = np.hstack([*states.values(), model.parameters.guess, start, end])
    propagation, doubts = propagate_model(model, inputs, names, order, tolerance)
    for doubt in doubts:
        warnings.warn(doubt, RuntimeWarning, stacklevel=2)
    return propagation


def _read_tolerance(integration_tol: float | None, tol: float | None) -> float:
    if tol is not None and integration_tol is not None:
        raise ProblemError("tol is another name for integration_tol; give only one")
    label, given = ("integration_tol", integration_tol) if tol is None else ("tol", tol)
    if given is None:
        return DEFAULT_TOLERANCE
    return number_within(given, label, MIN_TOLERANCE, MAX_TOLERANCE)


def _read_states(initial: Mapping[str, ArrayLike] | ArrayLike) -> dict[str, np.ndarray]:
    given = initial if isinstance(initial, Mapping) else {"x": initial}
    states = {n: as_floats(v, f"the initial value of {n!r}") for n, v in given.items()}
    for name, value in states.items():
        if value.ndim > 1 or not value.size or not np.isfinite(value).all():
            raise ProblemError(
                f"the initial value of {name!r} is {value.tolist()}; it must be a finite number "
                "or vector"
            )
    return states


def _read_wrt(wrt: str | Sequence[str] | None, problem: Problem) -> list[str]:
    if wrt is None:
        return list(problem.states)
    names = [wrt] if isinstance(wrt, str) or np.ndim(wrt) == 0 else list(wrt)
    known = [*problem.states, *problem.parameters, *TIMES]
    for name in names:
        if name not in known:
            raise ProblemError(f"wrt: {unknown_name(name, 'state or parameter', known)}")
    if not names or len(set(names)) < len(names):
        raise ProblemError(f"wrt is {wrt!r}; it must hold at least one name, and each only once")
    return [str(name) for name in names]
