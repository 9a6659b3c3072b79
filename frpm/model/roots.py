"""Roots inside a model: what `frpm.find_root` does in a function that frpm differentiates.

The equations are traced and solved by `autodiff/implicit.py`, whether the numbers around them are
traced, dual or plain. So a model's graph and its plain calls find the same root, or both give NaN.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from frpm.autodiff.arrays import has_ad_number, wrap
from frpm.autodiff.at_point import PlainFunction
from frpm.autodiff.calls import call_program, real_parts, root_of
from frpm.autodiff.graph import Program
from frpm.autodiff.implicit import Equations
from frpm.autodiff.kernels import interpreted
from frpm.autodiff.overrides import objects
from frpm.autodiff.plain_calls import PlainCall
from frpm.autodiff.rules import Scalar, ScalarArray
from frpm.autodiff.tracing.branches import Untraceable, at_definition
from frpm.autodiff.tracing.nested import trace_closure
from frpm.autodiff.tracing.tracer import innermost_tape
from frpm.model.traced_functions import Expression, TracedFunctions
from frpm.solvers.nlp import Status
from frpm.tables.lookup import ACTIVE_WATCH, TABLE_READS, note_read, watching

MAX_ITERATIONS = 100  # Newton's method takes more than the higher-order correctors do
# At the root, a function may differ from its trace by what this relative change in x does to it.
TRACE_TOLERANCE = 1e-6


class ImplicitRoot(NamedTuple):
    """A root and the function's value there, both flat. A traced one has no status yet."""

    x: ScalarArray
    residual: ScalarArray
    iterations: int = 0
    status: Status = "optimal"
    failure: str = ""


def implicit_root(
    function: PlainFunction,
    guess: ScalarArray,
    bounds: Sequence[ScalarArray],
    tol: float | None,
    max_iterations: int | None,
) -> ImplicitRoot:
    """Solve function(x) = 0 within the flat lower and upper `bounds`. Raises `Untraceable`."""
    with watching(None):  # only what is read at the root counts as read
        program, parameters, inner_tape = trace_closure(function, guess.shape)
    if len(program.levels[0]) != guess.size:
        raise Untraceable(at_definition(function, "find_root needs one equation for each unknown"))
    limit = MAX_ITERATIONS if max_iterations is None else int(max_iterations)
    equations = Equations(program, limit, float(tol or 0.0))
    operands: list[Scalar] = [*guess.flat, *bounds[0], *bounds[1], *parameters]

    if (tape := innermost_tape(operands)) is not None:
        if inner_tape in TABLE_READS:
            note_read(tape)
        return ImplicitRoot(*_root_and_residual(equations, operands))

    from frpm.autodiff import newton

    reals = real_parts(operands)
    root, last, status, iterations = (field[0] for field in equations.solve(reals[None]))
    if has_ad_number(operands):
        x, residual = _root_and_residual(equations, operands)
    elif status == newton.FOUND:
        x, residual = _checked(function, root.reshape(guess.shape), equations, reals)
    else:
        x, residual = root, np.full(guess.size, np.nan)
    if status == newton.FOUND:
        return ImplicitRoot(x, residual, int(iterations))

    at = "x = " + np.array2string(last.reshape(guess.shape), formatter={"all": "{:.6g}".format})
    norm = np.linalg.norm(real_parts(call_program(program, [*last, *reals[3 * guess.size :]])))
    if status == newton.UNDEFINED:
        failure = f"the function or the guess is not finite at the start, {at}"
    elif status == newton.STALLED:
        is_on_a_bound = (last == reals[guess.size : 3 * guess.size].reshape(2, -1)).any()
        at += ", on a bound" * bool(is_on_a_bound)
        failure = f"no step lowers the residual of {norm:.3g} at {at}"
    else:
        failure = f"the residual is still {norm:.3g} after {limit} iterations, at {at}"
    ending: Status = "iteration_limit" if status == newton.ITERATION_LIMIT else "stalled"
    return ImplicitRoot(x, residual, int(iterations), ending, failure)


def _root_and_residual(
    equations: Equations, operands: Sequence[Scalar]
) -> tuple[ScalarArray, ScalarArray]:
    x = root_of(equations, operands)
    residual = call_program(equations.program, [*x, *operands[3 * len(x) :]])
    return wrap(objects(x)), wrap(objects(residual))


@np.errstate(all="ignore")
def _checked(
    function: PlainFunction, root: np.ndarray, equations: Equations, operands: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The root and the function's own value there, which must be its trace's."""

    def own(x: np.ndarray) -> np.ndarray:
        return np.array(function(x.reshape(root.shape).copy()[()]), dtype=float).ravel()

    with watching(None):
        residual = own(root)
        if residual.any():
            traced = call_program(equations.program, [*root.flat, *operands[3 * root.size :]])
            difference = np.abs(residual - real_parts(traced))
            # Two ways to round differ by less than a small change in x does.
            if difference.any():
                change = np.abs(own(root + TRACE_TOLERANCE * (1 + np.abs(root))) - residual)
                if (difference > change + TRACE_TOLERANCE * change.max()).any():
                    cause = "its trace gives other values than the function itself"
                    raise Untraceable(at_definition(function, cause))
    # A watch sees the tables that are read at the root. If it perturbs one, this is no root.
    if ACTIVE_WATCH.get() is not None and not np.array_equal(own(root), residual):
        return np.full(root.size, np.nan), residual
    return root.ravel(), residual


def why_no_root(
    traced: TracedFunctions, expressions: Sequence[Expression], point: np.ndarray
) -> str:
    """Why the functions behind these expressions find no root at a point, or "" if they do."""
    if not traced.may_use(expressions, ["root"]):
        return ""
    with PlainCall() as call, suppress(Exception):  # the model may go on to fail on the NaN
        call.failures.clear()
        traced.evaluator(expressions, own=True)(point[None])
    return "".join(call.failures)


def first_missing_root(
    traced: TracedFunctions, expressions: Sequence[Expression], points: np.ndarray
) -> tuple[int, str] | None:
    """The first point at which an expression depends on a root that is not found, and why not."""
    if not traced.may_use(expressions, ["root"]):
        return None
    if (program := traced.program(expressions)) is None:
        suspect = np.isnan(traced.evaluator(expressions, nearby=True)(points)).any(axis=1)
    else:
        suspect = _reads_a_missing_root(program, traced.parameters.constant_values, points)
    for k in np.flatnonzero(suspect).tolist():
        if reason := why_no_root(traced, expressions, points[k]):
            return k, reason
    return None


def _reads_a_missing_root(
    program: Program, constants: np.ndarray, points: np.ndarray
) -> np.ndarray:
    """By point, whether a root's NaN reaches a result, even through a comparison that hides it.

    It does not where a select discards it, or where the model asks whether it is a number.
    """
    every_step = replace(program, levels=(tuple(range(len(program.steps))),))
    values = interpreted(every_step, constants)(points).T
    reaches = np.zeros(values.shape, dtype=bool)
    for k, (name, operands, _) in enumerate(program.steps):
        is_test = name == "equal" and operands[0] == operands[1]
        is_test |= name == "less" and program.steps[operands[1]].data == math.inf.hex()
        if name == "select":
            condition, if_true, if_false = operands
            chosen = np.where(values[condition] != 0, reaches[if_true], reaches[if_false])
            reaches[k] = reaches[condition] | chosen
        elif not is_test:
            is_missing = np.isnan(values[k]) & (name == "root")
            reaches[k] = reaches[list(operands)].any(axis=0) | is_missing
    return reaches[list(program.levels[0])].any(axis=0)
