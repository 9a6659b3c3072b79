"""Interval arithmetic on a program, to find where it can do something abrupt.

An *enclosure* of a step is an interval that holds its value for all inputs within a box. Each
primitive has a rule from its operands' enclosures to its own (Moore's natural interval extension).

Sums and products of smooth operands are smooth, so samples follow them. A narrow pulse or obstacle
can only come from a step that is *abrupt* over the box:

    a comparison, floor or rint     may take more than one value
    1/a, log a, a negative power    a may vary by more than its distance from the pole at zero
    tan                             likewise, for its poles
    exp, tanh, erf, sinh, cosh      a may vary by more than MAX_SWEEP, short of saturation
    sin, cos                        a may vary by more than MAX_SWEEP
    arctan, arcsinh                 a may vary by more than that, and than its distance from zero

The steps within the equations of a root count too, at the enclosure of that root.

Where no step is abrupt, a few samples show all that the program does.
"""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from frpm.autodiff.differentiate import CACHED_MODELS
from frpm.autodiff.graph import Graph, Operation, Program, evaluate_step
from frpm.autodiff.rules import COMPARISONS, RULES, SWITCHING

MAX_SWEEP = 2.0  # over this range of its operand, a cubic follows exp or sin to about 1%
SATURATION = 40.0  # beyond ±this, exp is lost in rounding beside 1, or 1 is beside it


class Interval(NamedTuple):
    """An enclosure for each of many boxes. A single number stands for all of them."""

    lower: np.ndarray
    upper: np.ndarray

    @property
    def width(self) -> np.ndarray:
        return self.upper - self.lower

    @property
    def least_magnitude(self) -> np.ndarray:
        return np.maximum(np.maximum(self.lower, -self.upper), 0.0)

    @property
    def magnitudes(self) -> "Interval":
        """The enclosure of |a|."""
        return Interval(self.least_magnitude, np.maximum(-self.lower, self.upper))


def _hull(a: np.ndarray, b: np.ndarray) -> Interval:
    return Interval(np.fmin(a, b), np.fmax(a, b))


def _at_corners(f: Callable[..., np.ndarray], a: Interval, b: Interval) -> Interval:
    """For a function that is monotone in each operand."""
    if b.lower is b.upper:
        return _hull(f(a.lower, b.lower), f(a.upper, b.lower))
    if a.lower is a.upper:
        return _hull(f(a.lower, b.lower), f(a.lower, b.upper))
    first, second = (_hull(f(end, b.lower), f(end, b.upper)) for end in a)
    return Interval(np.fmin(first.lower, second.lower), np.fmax(first.upper, second.upper))


def _widened(a: Interval, where: np.ndarray, reach: float = np.inf) -> Interval:
    return Interval(np.where(where, -reach, a.lower), np.where(where, reach, a.upper))


def _monotone(name: str, least: float, most: float, a: Interval) -> Interval:
    """For a function that is monotone on its domain, from `least` to `most`."""
    return _hull(*(RULES[name].evaluate(np.minimum(np.maximum(end, least), most)) for end in a))


def _cosine(a: Interval, shift: float = 0.0) -> Interval:
    """cos(a - shift) falls with the distance from the nearest whole turn."""
    middle, radius = (a.lower + a.upper) / 2 - shift, a.width / 2
    distance = np.abs(middle - 2 * np.pi * np.rint(middle / (2 * np.pi)))
    return Interval(
        np.cos(np.fmin(distance + radius, np.pi)), np.cos(np.fmax(distance - radius, 0))
    )


def _tangent(a: Interval) -> Interval:
    return _widened(_hull(np.tan(a.lower), np.tan(a.upper)), _cosine(a).least_magnitude == 0)


def _power(base: Interval, exponent: Interval) -> Interval:
    has_zero = (base.lower < 0) & (base.upper >= 0)
    of_magnitude = _at_corners(np.power, base.magnitudes, exponent)
    is_odd = (exponent.lower % 2 == 1) & (exponent.width == 0)
    odd = _widened(_at_corners(np.power, base, exponent), has_zero & (exponent.lower < 0))
    return Interval(*(np.where(is_odd, *ends) for ends in zip(odd, of_magnitude)))


def _angle(y: Interval, x: Interval) -> Interval:
    on_the_cut = (y.least_magnitude == 0) & (x.lower <= 0)
    return _widened(_at_corners(np.arctan2, y, x), on_the_cut, np.pi)


def _select(condition: Interval, if_true: Interval, if_false: Interval) -> Interval:
    may_be_true, may_be_false = condition.magnitudes.upper > 0, condition.least_magnitude == 0
    true, false = np.where(may_be_true, 0.0, np.nan), np.where(may_be_false, 0.0, np.nan)
    return Interval(
        np.fmin(if_true.lower + true, if_false.lower + false),
        np.fmax(if_true.upper + true, if_false.upper + false),
    )


def _truth(surely: np.ndarray, possibly: np.ndarray) -> Interval:
    return Interval(surely * 1.0, possibly * 1.0)


_MONOTONE = (
    "exp", "expm1", "arctan", "sinh", "tanh", "arcsinh", "erf", "erfc", "floor", "rint",
    "fine_rint",
)  # fmt: skip
_ENCLOSURES: dict[str, Callable[..., Interval]] = {
    "add": lambda a, b: Interval(a.lower + b.lower, a.upper + b.upper),
    "subtract": lambda a, b: Interval(a.lower - b.upper, a.upper - b.lower),
    "multiply": partial(_at_corners, np.multiply),
    "divide": lambda a, b: _widened(_at_corners(np.divide, a, b), b.least_magnitude == 0),
    "negative": lambda a: Interval(-a.upper, -a.lower),
    "power": _power,
    "sin": partial(_cosine, shift=np.pi / 2),
    "cos": _cosine,
    "tan": _tangent,
    "cosh": lambda a: Interval(*map(np.cosh, a.magnitudes)),
    "arctan2": _angle,
    "less": lambda a, b: _truth(a.upper < b.lower, a.lower < b.upper),
    "less_equal": lambda a, b: _truth(a.upper <= b.lower, a.lower <= b.upper),
    "equal": lambda a, b: _truth(
        (a.upper == b.lower) & (a.lower == b.upper), (a.lower <= b.upper) & (b.lower <= a.upper)
    ),
    "select": _select,
    **{name: partial(_monotone, name, 0.0, np.inf) for name in ("sqrt", "log")},
    **{name: partial(_monotone, name, -1.0, 1.0) for name in ("arcsin", "arccos", "arctanh")},
    "log1p": partial(_monotone, "log1p", -1.0, np.inf),
    "arccosh": partial(_monotone, "arccosh", 1.0, np.inf),
    **{name: partial(_monotone, name, -np.inf, np.inf) for name in _MONOTONE},
}


def _nears_a_pole(a: Interval) -> np.ndarray:
    return a.width > a.least_magnitude


def _sweeps(a: Interval) -> np.ndarray:
    return a.width > MAX_SWEEP


def _sweeps_unsaturated(a: Interval) -> np.ndarray:
    return _sweeps(a) & (a.least_magnitude < SATURATION)


def _power_is_abrupt(base: Interval, exponent: Interval) -> np.ndarray:
    """A large power is exp(b·log a) in effect."""
    is_large = exponent.magnitudes.upper > SATURATION
    has_pole = (exponent.lower < 0) & _nears_a_pole(base)
    if not np.any(may_sweep := is_large | (exponent.width > 0)):
        return has_pole
    sweeps = _at_corners(np.multiply, exponent, _ENCLOSURES["log"](base.magnitudes))
    return has_pole | (may_sweep & _sweeps_unsaturated(sweeps))


def _takes_two_values(name: str, *operands: Interval) -> np.ndarray:
    return _ENCLOSURES[name](*operands).width > 0


# From the operands' enclosures. `equal` is left out: it holds at single points, or else follows
# another step that is abrupt.
_IS_ABRUPT: dict[str, Callable[..., np.ndarray]] = {
    **{name: partial(_takes_two_values, name) for name in ("less", "less_equal", "floor", "rint")},
    "divide": lambda a, b: _nears_a_pole(b),
    "log": _nears_a_pole,
    "log1p": lambda a: _nears_a_pole(Interval(1 + a.lower, 1 + a.upper)),
    "power": _power_is_abrupt,
    "tan": lambda a: _nears_a_pole(_cosine(a)),
    "arctan2": lambda y, x: _sweeps(_angle(y, x)),
    **dict.fromkeys(("exp", "expm1", "tanh", "erf", "erfc", "sinh", "cosh"), _sweeps_unsaturated),
    **dict.fromkeys(("sin", "cos"), _sweeps),
    **dict.fromkeys(("arctan", "arcsinh"), lambda a: _sweeps(a) & _nears_a_pole(a)),
}


def _pick(step: Operation, index: Interval) -> Interval:
    """An entry is known only where its index is."""
    entry = evaluate_step(step, [index.lower])
    return _widened(Interval(entry, entry), index.width > 0)


def _root(step: Operation, operands: list[Interval]) -> Interval:
    """The root at the middle of the box, plus the most that each operand alone moves it.

    This is an estimate, which holds where the root is monotone in each operand and their effects
    add up. A true enclosure of the iteration would be far too wide to tell anything.
    """
    varying = [k for k, a in enumerate(operands) if a.lower is not a.upper]
    middles = [a.lower if a.lower is a.upper else (a.lower + a.upper) / 2 for a in operands]
    lower = upper = centre = evaluate_step(step, middles)
    is_unbounded = np.zeros((), dtype=bool)
    for k in varying:
        low, high = (
            evaluate_step(step, [*middles[:k], end, *middles[k + 1 :]]) - centre
            for end in operands[k]
        )
        lower = lower + np.fmin(np.fmin(low, high), 0.0)
        upper = upper + np.fmax(np.fmax(low, high), 0.0)
        is_unbounded = is_unbounded | np.isinf(operands[k].width)
    return _widened(Interval(lower, upper), is_unbounded)


def enclosures(program: Program, constants: np.ndarray, box: Interval) -> list[Interval]:
    """The enclosure of each step. The ends of `box` have the shape (variables, boxes)."""
    found: list[Interval] = []
    for step in program.steps:
        operands = [found[k] for k in step.operands]
        if step.name == "variable":
            found.append(Interval(box.lower[step.data], box.upper[step.data]))
        elif all(a.lower is a.upper for a in operands):  # it is one number, as a constant is
            is_constant = step.name == "constant"
            numbers = [a.lower for a in operands]
            value = constants[step.data] if is_constant else evaluate_step(step, numbers)
            found.append(Interval(value, value))
        elif step.name == "pick":
            found.append(_pick(step, *operands))
        elif step.name == "root":
            found.append(_root(step, operands))
        elif step.name == "multiply" and step.operands[0] == step.operands[1]:
            found.append(Interval(*map(np.square, operands[0].magnitudes)))
        elif step.name == "subtract" and step.operands[0] == step.operands[1]:
            found.append(Interval(np.zeros(()), np.zeros(())))
        else:
            found.append(_ENCLOSURES[step.name](*operands))
    return found


def _with_equations(graph: Graph, nodes: list[int]) -> list[int]:
    """The nodes, and those of the equations of each root among them, at that root."""
    nodes, known = list(nodes), set(nodes)
    for node in nodes:  # the list grows, since those equations may hold roots too
        name, operands, data = graph.steps[node]
        if name == "root":
            inner = data.equations.at_the_root(graph, operands, data.equations.program)
            nodes += [k for k in dict.fromkeys(inner) if k not in known]
            known.update(inner)
    return nodes


def _constant_between_thresholds(graph: Graph, variable: int | None) -> set[int]:
    """The nodes that are constant, or change only where this variable passes such a node."""
    steady: set[int] = set()
    for node, (name, operands, _) in enumerate(graph.steps):
        others = [graph.steps[k] for k in operands if k not in steady]
        if name in COMPARISONS:
            others = [step for step in others if (step.name, step.data) != ("variable", variable)]
        if not graph.reach[node] or (operands and not others):
            steady.add(node)
    return steady


class AbruptSteps:
    """The steps of a program that can be abrupt, with only as much of it as their operands need.

    Without `branches`, comparisons and roundings are left out, for a caller that locates those.
    If it only locates the thresholds of the variable number `located`, such as a table's knots,
    then whatever is constant between those is left out.
    """

    def __init__(self, program: Program, branches: bool = True, located: int | None = None) -> None:
        graph = Graph()
        nodes = _with_equations(graph, graph.load(program.steps))
        steady = _constant_between_thresholds(graph, located)
        watched = [
            step
            for node in nodes
            if (step := graph.steps[node]).name in _IS_ABRUPT
            and (branches or step.name not in SWITCHING)
            and node not in steady
            # A quotient is abrupt by its divisor alone.
            and not steady.issuperset(step.operands[step.name == "divide" :])
        ]
        needed = [s.operands[1:] * 2 if s.name == "divide" else s.operands for s in watched]
        self._operands = graph.program(*needed)
        self.names = [step.name for step in watched]

    @np.errstate(all="ignore")
    def within(self, constants: np.ndarray, box: Interval) -> np.ndarray:
        """Whether each step is abrupt over each box, of shape (steps, boxes)."""
        found = enclosures(self._operands, constants, box)
        abrupt = np.empty((len(self.names), box.lower.shape[1]), dtype=bool)
        for row, name, operands in zip(abrupt, self.names, self._operands.levels):
            row[:] = _IS_ABRUPT[name](*(found[k] for k in operands))
        return abrupt


abrupt_steps = lru_cache(maxsize=CACHED_MODELS)(AbruptSteps)
