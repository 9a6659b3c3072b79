"""Say which of the user's functions is NaN or infinite at a point of the NLP, and why."""

import traceback
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from frpm.autodiff.tracing.rebinding import is_users
from frpm.collocation.transcription import Transcription
from frpm.model.labels import Name, other_names, variable_names
from frpm.model.model import Model
from frpm.model.roots import why_no_root
from frpm.model.traced_functions import Expression, TracedFunctions
from frpm.model.units import instant, with_unit
from frpm.model.user_function import OVERSTEP

if TYPE_CHECKING:
    from frpm.jacobian.assembler import Term


class _Evaluation(NamedTuple):
    """One result of the model at one point, with the words for them."""

    label: str
    traced: TracedFunctions
    total: Expression
    at: np.ndarray
    names: list[Name]  # of the point's entries
    when: str  # empty at the ends
    is_nan: bool


@np.errstate(all="ignore")
def not_finite(nlp: Transcription, z: np.ndarray, raising: bool = False) -> str:
    """Which function or derivative is NaN or infinite at z, if any is, and where.

    With `raising`, an error of the user's own function there is raised.
    """
    remembered, nlp.last_not_finite = nlp.last_not_finite, None
    nlp.values(z)
    nlp.first_derivatives(z)
    suspect, nlp.last_not_finite = nlp.last_not_finite is not None, remembered
    terms = nlp.assembler.terms if suspect else []
    for term in terms:
        results = term.placement.results
        for point, k in np.argwhere(
            ~np.isfinite(term.values[:, results]) & (term.placement.factors != 0)
        ):
            return _describe(nlp.model, term, point, results[k], None, raising)
    for term in terms:
        results, inputs = term.function.jacobian_pattern
        for point, k in np.argwhere(~np.isfinite(term.jacobian)):
            return _describe(nlp.model, term, point, results[k], inputs[k])
    for placed in nlp.samples if suspect else []:
        if found := placed.not_finite(z):
            (at, result, variable), sampled = found, placed.terms.sampled
            total = sampled.quantity.expressions[result]
            names = [*variable_names(placed.phase), ("t", ""), *other_names(nlp.model)[1]]
            when = f" at t = {instant(at[placed.phase.width])}"
            is_nan = bool(np.isnan(sampled.function.values(at[None])).any())
            failed = _Evaluation(
                sampled.given.label, sampled.traced, total, at, names, when, is_nan
            )
            return _fault(failed, variable, raising)
    return ""


def _describe(
    model: Model, term: "Term", point: int, result: int, variable: int | None, raising: bool = False
) -> str:
    """Name the result that is not finite, or its derivative by `variable`, and the inputs there."""
    function, at = term.function, term.points[point]
    instants, parameters = other_names(model)
    if function is model.ends.function:
        traced, total, when = model.ends.traced, model.ends.results[result], ""
        label = model.ends.scalar_constraints[result - 1].label if result else "terminal_cost"
        names = [
            (f"the {side} value of {name}", unit)
            for k in range(len(model.phases))
            for side in ("initial", "final")
            for name, unit in variable_names(model.phases[k])
        ] + instants
    else:
        phase = next(
            p for p in model.phases if function in (p.function, p.state_constraint_function)
        )
        if function is not phase.function:
            result = phase.first_path_result + list(phase.state_constraints)[result]
        traced, total, label = phase.traced, phase.results[result], phase.result_labels[result]
        when, names = (
            f" at t = {instant(at[phase.width])}",
            [*variable_names(phase), ("t", "")],
        )
    is_nan = bool(np.isnan(term.values[point]).any())
    failed = _Evaluation(label, traced, total, at, names + parameters, when, is_nan)
    return _fault(failed, variable, raising)


def _fault(failed: _Evaluation, variable: int | None, raising: bool) -> str:
    """In words, what is wrong with the value, or with its derivative by `variable`."""
    label, traced, total, at, names, when, is_nan = failed
    # A variable at zero is the likeliest cause, so those come first.
    reads = sorted(traced.reads(total), key=lambda j: (j != variable, at[j] != 0))[:6]
    shown = (j for j in reads if not (when and names[j][0] == "t"))
    where = ", ".join(f"{names[j][0]} = {with_unit(at[j], names[j][1])}" for j in shown)
    if variable is None and (error := _own_error(traced, total, at)):
        if raising:
            raise error
        fault = f"raises {_with_its_line(error)}"
    elif variable is None:
        fault = "is NaN" if is_nan else "is infinite"
    else:
        fault = f"has no finite derivative in {names[variable][0]}"
    no_root = why_no_root(traced, [total], at)
    causes = f", where {where}" * bool(where) + f", because {no_root}" * bool(no_root)
    return f"{label} {fault}{when}{causes}"


def _own_error(traced: TracedFunctions, total: Expression, point: np.ndarray) -> Exception | None:
    """What the user's function raises at a point where its graph gives NaN, if it raises."""
    evaluate = traced.evaluator([total], own=True)
    try:
        if np.isfinite(evaluate(point[None])).all():
            # Right at an edge the function was continued from inside, so step over the edge.
            evaluate(point[None] + 2 * OVERSTEP * (point - traced.samples[0]))
    except Exception as error:
        return error
    return None


def _with_its_line(error: Exception) -> str:
    places = [
        f"{frame.f_code.co_filename}, line {line}: "
        for frame, line in traceback.walk_tb(error.__traceback__)
        if is_users(frame.f_globals.get("__name__"))
    ]
    return f"{type(error).__name__} ({''.join(places[-1:])}{error})"
