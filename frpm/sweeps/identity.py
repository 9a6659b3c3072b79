"""Tell whether two sweeps solve the same problem, by what it declares and what it computes.

The facts are its declarations, constants and options, as text. The behaviour is that of its
functions, which are compared in two ways:

- By their values at stored probe points. That works in any release, and for an untraced model too.
- By a digest of their traced graphs. That also covers a branch or a table's entry that no probe
  reaches, but only the same tracer gives the same graph.

Databases store the keys and the texts that are made here. To reword one would make every older
file look like another problem's.
"""

import dataclasses
import hashlib
import inspect
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple, TypedDict

import numpy as np

from frpm.api.inputs import GuessOptions
from frpm.api.solve import solve
from frpm.autodiff.functions import Batch
from frpm.autodiff.graph import Program
from frpm.model.constraints import slot_expressions
from frpm.model.declarations import Declared
from frpm.model.ends_model import EndsLayout
from frpm.model.model import Model
from frpm.model.parameters import ParameterValues
from frpm.model.traced_functions import Expression, TracedFunctions
from frpm.simulation.closed_loop import ClosedLoop
from frpm.simulation.controls import Timing
from frpm.simulation.initial_states import INITIAL
from frpm.simulation.simulator import Simulator
from frpm.solution.data import SolutionData
from frpm.strategy.options import DEFAULT_ACCURACY, read_scheme
from frpm.sweeps.plans import summarized

PROBE_COUNT = 48  # the points at which each function is evaluated
MIN_PROBE_RADIUS = 0.01  # around the guess, in each variable's typical size
MAX_PROBE_RADIUS = 2.0  # likewise; the radii between the two are spaced geometrically
VALUE_TOL = 1e-9  # the relative difference below which two values of a function agree
GUESS_FRACTIONS = np.linspace(0.0, 1.0, 6)  # of a phase, where a guess function is sampled

OPTION_PREFIX = "the option "  # begins the key of each fact about an option
_IGNORED_FIELDS = ("name", "method", "parameters", "value")  # irrelevant, or facts of their own
_IMPLIED_OPTIONS = {"accuracy": DEFAULT_ACCURACY, "points": "flipped"}  # what None stands for
_TRACING_PACKAGES = ("autodiff", "model", "tables")  # whose code shapes a graph
# The fields that hold declarations by name, and the word for one of those.
_NESTED_FIELDS = {
    "states": "state",
    "controls": "control",
    "constraints": "constraint",
    "outputs": "output",
    "measurements": "measurement",
    "phases": "phase",
    "links": "link",
}

JsonMatrix = list[list[float | None]]  # None stands for NaN, which JSON lacks
_Expressions = tuple[Expression, ...]  # the components of one function


class FunctionBehaviour(TypedDict):
    values: JsonMatrix  # shape (probes, components)
    graph: str | None  # a digest; None if the function is not traced


class Behaviour(TypedDict):
    """What a problem's functions compute, as a database stores it."""

    tracer: str
    points: list[JsonMatrix]  # the probes of each phase, and then those of the ends
    functions: dict[str, FunctionBehaviour]


class _Function(NamedTuple):
    evaluate: Batch
    program: Program | None


class Identity(NamedTuple):
    """A problem at its reference point, with all that its cases must share."""

    model: Model
    facts: dict[str, str]  # the declarations, constants, guesses and options, in words
    functions: list[dict[str, _Function]]  # by name: those of each phase, and then of the ends


def of_solves(model: Model, values: ParameterValues, options: GuessOptions) -> Identity:
    facts = _problem_facts(model, values) | dict(_option_facts(options, model.problem.method))
    return Identity(model, facts, list(_functions(model)))


def of_flights(simulator: Simulator, values: ParameterValues) -> Identity:
    """The controls and the events count among each phase's functions."""
    model, options = simulator.model, simulator.options
    facts, functions = _problem_facts(model, values), list(_functions(model))
    given = {**vars(options), "controls": simulator.followed and simulator.followed.instants}
    facts |= {OPTION_PREFIX + name: _as_text(value) for name, value in given.items()}
    facts |= {repr(name): _as_text(v) for name, v in values.items() if name.endswith(INITIAL)}
    for loop, named in zip(simulator.loops, functions):
        # The polynomials of a solution may differ in their rounding, so only its values count.
        place, graph = loop.phase.numeric.place, None if simulator.followed else loop.command
        named[f"the controls{place}"] = _Function(partial(_probed, loop, False), graph)
        if loop.event:
            named[f"the event{place}"] = _Function(partial(_probed, loop, True), loop.event_program)
    return Identity(model, facts, functions)


@np.errstate(all="ignore")
def _probed(loop: ClosedLoop, is_event: bool, points: np.ndarray) -> np.ndarray:
    """A phase's event or its control law at its points, with NaN where that raises."""
    phase, timing = loop.phase, Timing(*loop.phase.numeric.span * 2)
    values = np.full((len(points), 1 if is_event else phase.controls.size), np.nan)
    for point, row in zip(points, values):
        t, x, u, p = phase.arguments(
            point.copy(), phase.traced.parameters.fields(point[phase.width + 1 :])
        )
        with suppress(Exception):
            row[:] = (
                loop.event(t, x, u, p) if loop.event and is_event else loop.law(t, x, p, timing)
            )
    return values


def _problem_facts(model: Model, values: ParameterValues) -> dict[str, str]:
    return {
        **dict(_declaration_facts(model.problem, "the problem")),
        **dict(_parameter_facts(model, values)),
        **dict(_guess_facts(model)),
    }


def changed_facts(old: Mapping[str, str], new: Mapping[str, str]) -> dict[str, str]:
    """A line for the user about each fact that differs, by its key."""
    return {
        key: f"{key}: {old.get(key, 'not given')} in the file, {new.get(key, 'not given')} now"
        for key in {**old, **new}
        if old.get(key) != new.get(key)
    }


def _declaration_facts(
    declaration: Any, owner: str, in_phase: str = ""
) -> Iterator[tuple[str, str]]:
    """The fields of a declaration (any dataclass), and of those in it, that are given a value."""
    for field in dataclasses.fields(declaration):
        value = getattr(declaration, field.name)
        if field.name in _IGNORED_FIELDS or value is None or callable(value):
            continue
        if field.name in _NESTED_FIELDS:
            if value:
                kinds = (f"{name} ({type(item).__name__})" for name, item in value.items())
                yield f"the {field.name}{in_phase}", ", ".join(kinds)
            for name, item in value.items():
                label = f"{_NESTED_FIELDS[field.name]} {name!r}{in_phase}"
                within = f" in {label}" if field.name == "phases" else ""
                yield from _declaration_facts(item, label, within)
        else:
            text = _as_text(value)
            is_default = text in ("''", "False") or (field.name == "maximize" and text == "0")
            if not is_default:
                yield f"{field.name}= of {owner}", text


def _parameter_facts(model: Model, values: ParameterValues) -> Iterator[tuple[str, str]]:
    declarations, constants = model.problem.parameters, model.parameters.constants
    yield "the parameters", ", ".join(declarations)
    for name, declaration in declarations.items():
        if isinstance(declaration, Declared):
            yield from _declaration_facts(declaration, f"parameter {name!r}")
        if name in constants or name in values:
            yield f"parameter {name!r}", _as_text(constants.get(name, values.get(name)))


def _guess_facts(model: Model) -> Iterator[tuple[str, str]]:
    """Samples of each guess that is a function of time."""
    for phase in model.numeric.phases:
        times = phase.span[0] + GUESS_FRACTIONS * (phase.span[1] - phase.span[0])
        for variables in (phase.declared.states, phase.declared.controls):
            for name, variable in variables.items():
                if callable(variable.guess):
                    samples = phase.variables[name].guess(times)
                    yield f"the guess of {name!r}{phase.place}", _as_text(samples)


def _option_facts(options: GuessOptions, default_method: str) -> Iterator[tuple[str, str]]:
    """The options that differ from their defaults, so that to spell one out changes nothing."""
    arguments = inspect.signature(solve).parameters
    given = {
        **options,
        "method": options.get("method") or default_method,
        "deriv": read_scheme(options.get("deriv", "dual")),
    }
    implied = dict(_IMPLIED_OPTIONS)
    if options.get("nodes") is not None:  # the mesh is then fixed, unless an accuracy is given
        del implied["accuracy"]
    for name, value in given.items():
        defaults = _as_text(arguments[name].default), _as_text(implied.get(name)), "{}"
        if (text := _as_text(value)) not in defaults:
            yield OPTION_PREFIX + name, text


def _as_text(value: Any) -> str:
    """Whatever a user may declare, as text that is the same for equal values of other types."""
    if value is None or isinstance(value, str):
        return repr(None if value is None else str(value))
    if isinstance(value, bool | np.bool_):
        return str(bool(value))
    if isinstance(value, SolutionData):
        size = sum(np.abs(phase.values).sum() for phase in value.trajectory.phases)
        return f"a trajectory to t = {value.final_time:.6g}, whose values sum to {size:.6g} in size"
    if isinstance(value, Declared):
        texts = {name: _as_text(item) for name, item in vars(value).items()}
        given = (f"{name}={text}" for name, text in texts.items() if text not in ("None", "''"))
        return f"{type(value).__name__}({', '.join(given)})"
    if isinstance(value, Mapping):
        return "{" + ", ".join(sorted(f"{name}: {_as_text(v)}" for name, v in value.items())) + "}"
    if callable(value):
        return "a function"
    try:
        if np.asarray(value).dtype.kind in "fiu":
            return summarized(value)
    except ValueError:  # rows of different lengths
        pass
    return f"[{', '.join(map(_as_text, value))}]" if np.iterable(value) else str(value)


def behaviour_of(identity: Identity) -> Behaviour:
    """The values of the functions at new probe points, and their graphs' digests."""
    points, functions = _probe_points(identity.model), {}
    for named, probes in zip(identity.functions, points):
        for name, function in named.items():
            functions[name] = FunctionBehaviour(
                values=_for_json(_evaluate(function, probes)), graph=_graph_digest(function.program)
            )
    return Behaviour(tracer=tracer_stamp(), points=[*map(_for_json, points)], functions=functions)


def changed_functions(identity: Identity, stored: Behaviour) -> list[str]:
    """The names of the functions that differ, are new or are gone.

    The problem must have the stored facts, so that the stored probe points fit it.
    """
    changed, unmatched = [], dict(stored["functions"])
    for named, probes in zip(identity.functions, stored["points"]):
        for name, function in named.items():
            before = unmatched.pop(name, FunctionBehaviour(values=[], graph=None))
            old_values = np.array(before["values"], float)
            new_values = _evaluate(function, np.array(probes, float))
            graphs = {before["graph"], _graph_digest(function.program)} - {None}
            graph_differs = len(graphs) > 1 and stored["tracer"] == tracer_stamp()
            if graph_differs or not _values_agree(old_values, new_values):
                changed.append(name)
    return [*changed, *unmatched]


@cache
def tracer_stamp() -> str:
    """A digest of NumPy's version and of all the code that shapes a graph."""
    package = Path(__file__).parents[1]
    sources = sorted(path for name in _TRACING_PACKAGES for path in (package / name).rglob("*.py"))
    text = b"".join([np.__version__.encode(), *(path.read_bytes() for path in sources)])
    return hashlib.sha256(text).hexdigest()[:24]


def _functions(model: Model) -> Iterator[dict[str, _Function]]:
    """The user's functions by name: those of each phase, and then those of the ends."""

    def of(
        traced: TracedFunctions, named: dict[str, _Expressions], place: str
    ) -> dict[str, _Function]:
        return {
            name + place: _Function(traced.evaluator(own, nearby=True), traced.program(own))
            for name, own in named.items()
        }

    for phase in model.phases:
        named = {"the dynamics": slot_expressions(phase.dynamics.indices)}
        named["the running cost"] = (phase.running_cost,)
        for name, output in phase.outputs.items():
            named[f"output {name!r}"] = output.expressions
        for name, constraint in (phase.constraints | phase.integrands).items():
            named[f"constraint {name!r}"] = constraint.expressions
        for sampled in phase.sampled:
            kind = "measurement" if sampled.is_measurement else "constraint"
            named[f"{kind} {sampled.given.name!r}"] = sampled.quantity.expressions
        yield of(phase.traced, named, phase.numeric.place)
    named = {"the terminal cost": (model.ends.cost,)}
    for condition in model.ends.constraints:
        if not condition.times:
            named[f"end condition {condition.name!r}{condition.place}"] = condition.expressions
    for number, jumps in model.ends.jumps.items():
        place = "at the end" if number is None else f"into phase {model.phases[number].name!r}"
        named[f"the jump {place}"] = slot_expressions(k for jump in jumps for k in jump.indices)
    yield of(model.ends.traced, named, "")


def _probe_points(model: Model) -> list[np.ndarray]:
    """The arguments for each group of `_functions`, shape (probes, inputs).

    They lie along the guess and at many distances from it, within the bounds.
    """
    random, guess, sizes = np.random.default_rng(0), model.numeric.guess, model.sizes
    radii = random.permutation(np.geomspace(MIN_PROBE_RADIUS, MAX_PROBE_RADIUS, PROBE_COUNT))

    def scattered(
        centre: np.ndarray, size: np.ndarray, lower: np.ndarray, upper: np.ndarray
    ) -> np.ndarray:
        directions = random.uniform(-1, 1, (PROBE_COUNT, len(size)))
        offsets = radii[:, None] * np.nan_to_num(size, nan=1.0) * directions
        return np.clip(centre + offsets, lower, upper)

    parameters, timeline = model.parameters, model.timeline
    free = scattered(guess.parameters, sizes.parameters, parameters.lower, parameters.upper)
    instants = scattered(guess.instants, sizes.instants, timeline.lower, timeline.upper)
    fractions = np.linspace(0, 1, PROBE_COUNT)
    along_phases, at_ends = [], []
    for phase, curve, size in zip(model.phases, guess.curves, sizes.variables):
        values = scattered(curve(fractions), size, phase.lower, phase.upper)
        t0, tf = timeline.span(phase.number, guess.instants)
        along_phases.append(np.column_stack([values, t0 + fractions * (tf - t0), free]))
        ends = [scattered(end, size, phase.lower, phase.upper) for end in curve(fractions[[0, -1]])]
        at_ends.append(np.stack(ends, axis=1))
    packed = [
        EndsLayout.pack([pairs[k] for pairs in at_ends], instants[k], free[k])
        for k in range(PROBE_COUNT)
    ]
    return [*along_phases, np.array(packed)]


def _evaluate(function: _Function, points: np.ndarray) -> np.ndarray:
    """A function's values, shape (probes, components), with NaN for any that is not finite."""
    values = function.evaluate(points)
    return np.where(np.isfinite(values), values, np.nan)


def _for_json(matrix: np.ndarray) -> JsonMatrix:
    entries = matrix.astype(object)
    entries[np.isnan(matrix)] = None
    return entries.tolist()


def _values_agree(old: np.ndarray, new: np.ndarray) -> bool:
    if old.shape != new.shape:
        return False
    typical = np.median(np.abs(np.nan_to_num(old)), axis=0)
    is_near = np.abs(new - old) <= VALUE_TOL * (np.abs(old) + typical)
    return bool((is_near | (np.isnan(old) & np.isnan(new))).all())


def _graph_digest(program: Program | None) -> str | None:
    """A hash of a graph that ignores the order of its steps, and the last bits of its numbers."""
    if program is None:
        return None
    digests: list[bytes] = []
    for name, operands, data in program.steps:
        inputs = [digests[k] for k in operands]
        if name == "literal":
            data = f"{float.fromhex(data):.10g}"
        elif name == "pick":
            data = _table_digest(data)
        elif name == "root":
            equations = data.equations
            data = _graph_digest(equations.program), equations.tol, data.position
        elif name in ("add", "multiply"):  # these commute
            inputs.sort()
        digests.append(hashlib.sha256(f"{name} {data}".encode() + b"".join(inputs)).digest())
    return hashlib.sha256(b"".join(digests[k] for k in program.levels[0])).hexdigest()[:24]


def _table_digest(table: np.ndarray) -> tuple[str, str]:
    """A hash of a table's entries to about six digits, and the size of its largest."""
    relative = np.nan_to_num(table) / (np.abs(np.nan_to_num(table)).max() or 1.0)
    # arcsinh makes the rounding relative for all but the smallest entries. The offset keeps zeros
    # and other round numbers away from the edge between two levels.
    levels = np.floor(1e6 * np.arcsinh(1e6 * relative) + 0.382).astype("<i8")
    return hashlib.sha256(levels.tobytes()).hexdigest(), f"{np.abs(table).max():.10g}"
