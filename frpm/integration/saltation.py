"""Carry derivatives of any order across an event, whose instant a perturbation moves.

The rates are F⁻ before the event and F⁺ after it, and it lies on g(y, τ, q) = 0. The unperturbed
motion has it at τ. A perturbed one has it at τ + δ, where δ is the implicit function of

    g(φ⁻(δ; y), τ + δ, q) = 0,

and φ∓(δ; y) is the flow of F∓ over the time δ. So the perturbed state *jumps* at τ, to that from
which F⁺ would have led to the same point of the surface:

    y⁺ = φ⁺(-δ; φ⁻(δ; y))

To first order, with ġ = g_y·F⁻ + g_τ, this is the saltation matrix:

    δ = -(g_y·δy + g_q·δq) / ġ,      δy⁺ = δy + (F⁻ - F⁺)·δ

Higher orders come from doing the same on truncated Taylor series in the perturbations. The series
δ has no constant term, so the flow dY/ds = δ·F(Y, τ + s·δ), for s from 0 to 1, is a polynomial in
s. Each Picard iteration on Gauss nodes then gains exactly one order of it, and each Newton step
δ ← δ - g/ġ one order of δ.
"""

from collections.abc import Callable
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from frpm.autodiff import taylor_loops
from frpm.autodiff.differentiate import CACHED_MODELS
from frpm.autodiff.graph import Graph, Program, replay
from frpm.autodiff.kernels import interpreted
from frpm.autodiff.monomials import Monomials, monomials
from frpm.autodiff.taylor import schedule
from frpm.integration.held_branches import HeldBranches
from frpm.integration.ode import IntegrationFailure, ODESolution

# A Taylor coefficient of F is continuous if it changes by less than the sum of these fractions:
SAME_VALUE = 1e-10  # of itself
SAME_PLACE = 1e-13  # of the next one, which is what the rounding of the event's place explains
SAME_INSTANT = 1e-6  # two surfaces are one if their δ agree to this fraction
ON_SURFACE = 1e-6  # in τ: a g that is further from zero has jumped, with the parameters of a leg
AT_REST = 1e4  # g does not move if it changes by less than this times its noise over the span
IN_PASSING = 1e-12  # in τ: a g that is exactly zero for less than this is only passing through it
BESIDE = 1e-9  # in τ: how far from an event each branch must have a value, to be smooth there


class Event(NamedTuple):
    """A change of the modes, at the start of a step."""

    step: int
    point: np.ndarray  # [y, τ, q]
    before: np.ndarray  # the modes
    after: np.ndarray
    crossed: list[int]  # the surfaces that caused it. Other modes may only follow theirs
    smoothness: int  # F's derivatives below this order are continuous, so 0 is a jump in F


class Saltation:
    """The events of one model, and the jumps of series across them.

    A `point` is [y, τ, q] as series, with a row for each entry.

    Args:
        branches, constants: The model's programs, and the values of their constants.
    """

    def __init__(self, branches: HeldBranches, constants: np.ndarray) -> None:
        self._branches, self._constants = branches, constants
        self._size, self._program = len(branches.rates.levels[0]), _flow_program(branches)
        self._evaluators: dict[Monomials, Callable[[np.ndarray], np.ndarray]] = {}

    def events(self, located: ODESolution, parameters: np.ndarray, order: int) -> list[Event]:
        """Those of a solution with held modes that change its derivatives up to `order`.

        `parameters` is q, by leg.
        """
        assert located.modes is not None and located.crossed is not None
        assert located.polynomials is not None
        steps = 1 + np.flatnonzero(located.crossed[1:-1].any(axis=1))
        before, after = located.modes[steps - 1], located.modes[steps]
        q, earlier = parameters[located.legs[steps]], parameters[located.legs[steps - 1]]
        points = np.column_stack([located.polynomials[steps, 0], located.steps[steps], q])
        g, g_rate, motion = self._along_the_motion(points, before)

        # The motion leaves a surface on which it lay, or a leg's parameters carry it across one,
        # at an instant that does not move.
        crossed = located.crossed[steps] & np.isfinite(g)
        is_comparison = np.array(self._branches.is_comparison)
        when = np.where(located.crossed, located.steps[:, None], -np.inf)
        since = located.steps[steps, None] - np.maximum.accumulate(when)[steps - 1]
        crossed &= ~(is_comparison & (before == 0) & (since > IN_PASSING))
        to_a_step = np.abs(2 * g - np.rint(2 * g)) / 2
        has_jumped = np.where(is_comparison, np.abs(g), to_a_step) > ON_SURFACE * np.abs(g_rate)
        crossed &= ~(has_jumped & (q != earlier).any(axis=1)[:, None])

        # Beside a true crossing, a g that only rounding moves may have changed its sign too.
        if len(shared := np.flatnonzero(crossed.sum(axis=1) > 1)):
            guard = interpreted(self._branches.guard, self._constants)
            noise = np.hsplit(guard(np.hstack([points, before])[shared]), 3)[2]
            crossed[shared] &= np.abs(g_rate[shared]) > AT_REST * noise

        smoothness = self._smoothness(points, motion, before, after, order)
        return [
            Event(steps[k], points[k], before[k], after[k], surfaces, smoothness[k])
            for k in np.flatnonzero(smoothness < order)
            if (surfaces := np.flatnonzero(crossed[k]).tolist())
        ]

    @np.errstate(all="ignore")
    def across(self, event: Event, basis: Monomials, point: np.ndarray) -> np.ndarray:
        """The series of y just after the event, from those of the point just before it.

        Surfaces that are crossed at the same instant, but move apart, are taken in turn.
        """
        size, given, point = self._size, point, point.copy()
        point[:, 0], modes = event.point, event.before
        for surface, changing in self._in_turn(event, basis, point):
            arrived, delta = self._onto(surface, modes, basis, point)
            modes = np.where(changing, event.after, modes)
            point[:size] = self._flow(arrived, modes, basis, -delta)[:size]
        unchanged = basis.starts[event.smoothness + 1]
        point[:size, :unchanged] = given[:size, :unchanged]
        if not np.isfinite(point).all():
            reason = (
                "the motion touches a switch, or a rate is singular on it: it has no derivative"
            )
            raise IntegrationFailure(event.point[size], reason)
        return point[:size]

    @np.errstate(all="ignore")
    def at_the_end(self, located: ODESolution, basis: Monomials, point: np.ndarray) -> np.ndarray:
        """The series of [y, τ] at the event that ended a solution, from the point's at its τ."""
        assert located.modes is not None and located.crossed is not None
        crossed = np.flatnonzero(located.crossed[-1])
        # The last surface is the terminal one. If it was not crossed, another made its g jump.
        surface = crossed[-1 if located.crossed[-1, -1] else 0]
        arrived = self._onto(surface, located.modes[-1], basis, point)[0][: self._size + 1]
        if not np.isfinite(arrived).all():
            reason = "until only touches zero, so that instant has no derivative"
            raise IntegrationFailure(located.steps[-1], reason)
        return arrived

    def _onto(
        self, surface: int, modes: np.ndarray, basis: Monomials, point: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The series of the point at which the motion meets a surface, and the series δ."""
        _, g_rate, motion = self._along_the_motion(point[None, :, 0], modes[None])
        fractions = _picard_rule(basis.order)[0]
        path, delta = np.tile(point, (len(fractions), 1, 1)), np.zeros(basis.size)
        for _ in range(basis.order):
            self._picard_iteration(path, point, modes, basis, delta)
            g = self._evaluate(basis, path[-1:], modes, delta)[0, self._size + surface]
            step = np.r_[0.0, -g[1:] / g_rate[0, surface]]
            delta = delta + step
            path += fractions[:, None, None] * np.outer(motion[0], step)
        return path[-1], delta

    def is_steep(self, event: Event) -> bool:
        """Whether a branch ends at the event, as sqrt does at zero, and so has no Taylor series."""
        rates = interpreted(self._branches.strict_rates, self._constants)
        shift = BESIDE * self._along_the_motion(event.point[None], event.before[None])[2][0]
        beside = [
            np.r_[event.point + side * shift, modes]
            for side in (-1, 1)
            for modes in (event.before, event.after)
        ]
        return not np.isfinite(rates(np.array(beside))).all()

    def _flow(
        self, point: np.ndarray, modes: np.ndarray, basis: Monomials, delta: np.ndarray
    ) -> np.ndarray:
        """The series of the point after the time δ."""
        path = np.tile(point, (basis.order + 1, 1, 1))
        for _ in range(basis.order):
            self._picard_iteration(path, point, modes, basis, delta)
        return path[-1]

    def _picard_iteration(
        self,
        path: np.ndarray,
        point: np.ndarray,
        modes: np.ndarray,
        basis: Monomials,
        delta: np.ndarray,
    ) -> None:
        """Y(s) ← y + ∫ δ·F(Y) ds, in place. `path` has the point at each s of `_picard_rule`."""
        (fractions, weights), size = _picard_rule(basis.order), self._size
        path[:, size] = point[size] + np.outer(fractions, delta)
        changes = self._evaluate(basis, path[:-1], modes, delta)[:, :size]
        path[:, :size] = point[:size] + np.tensordot(weights, changes, 1)

    def _in_turn(
        self, event: Event, basis: Monomials, point: np.ndarray
    ) -> list[tuple[int, np.ndarray]]:
        """Each distinct surface of an event, with a mask of the modes that change at it."""
        turns = np.zeros(self._branches.count, dtype=int)  # by surface
        if len(event.crossed) == 1:
            return [(event.crossed[0], turns == 0)]
        g_rate = self._along_the_motion(event.point[None], event.before[None])[1][0]
        g = self._evaluate(basis, point[None], event.before, np.zeros(basis.size))[0, self._size :]
        deltas = g[:, 1 : basis.count + 1] / g_rate[:, None]
        distinct: list[int] = []
        for j, upstream in enumerate(self._branches.upstream):
            changed = [
                i for i in range(j) if upstream >> i & 1 and event.before[i] != event.after[i]
            ]
            turns[j] = turns[changed].max(initial=0)
            if j in event.crossed and np.isfinite(deltas[j]).all():
                gaps = np.abs(deltas[distinct] - deltas[j]).max(axis=1, initial=0.0)
                same = np.flatnonzero(gaps <= SAME_INSTANT * np.abs(deltas[j]).max())
                turns[j] = same[0] if len(same) else len(distinct)
                distinct += [] if len(same) else [j]
        return [(j, turns == turn) for turn, j in enumerate(distinct or event.crossed[:1])]

    def _along_the_motion(
        self, points: np.ndarray, modes: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each g and ġ, and the point's own rate [F, 1, 0], at each row of numbers."""
        size, motion = self._size, np.zeros(points.shape)
        motion[:, :size] = self._on_lines(points, motion, modes, 0)[:, :size, 0]
        motion[:, size] = 1.0
        g = self._on_lines(points, motion, modes, 1)[:, size:]
        return g[..., 0], g[..., 1], motion

    @np.errstate(all="ignore")
    def _smoothness(
        self,
        points: np.ndarray,
        motion: np.ndarray,
        before: np.ndarray,
        after: np.ndarray,
        order: int,
    ) -> np.ndarray:
        """By event, the lowest derivative of F that jumps along a generic line, or else `order`."""
        sizes = np.where(motion != 0, np.abs(motion), np.where(points != 0, np.abs(points), 1.0))
        directions = sizes * (1 + 0.5 * np.sin(np.arange(1, points.shape[1] + 1)))
        first, second = (
            self._on_lines(points, directions, modes, order)[:, : self._size]
            for modes in (before, after)
        )
        larger = np.nan_to_num(np.maximum(np.abs(first), np.abs(second)), posinf=0.0)
        allowed = SAME_VALUE * larger[..., :-1] + SAME_PLACE * larger[..., 1:]
        is_continuous = (np.abs(first - second)[..., :-1] <= allowed).all(axis=1)
        return is_continuous.cumprod(axis=1).sum(axis=1)

    def _on_lines(
        self, points: np.ndarray, directions: np.ndarray, modes: np.ndarray, order: int
    ) -> np.ndarray:
        """The derivatives of F and of each g along a line through each point, up to `order`."""
        series = np.zeros((*points.shape, order + 1))
        series[..., 0], series[..., 1:2] = points, directions[..., None]
        return self._evaluate(monomials(1, order), series, modes, np.eye(order + 1)[0])

    def _evaluate(
        self, basis: Monomials, points: np.ndarray, modes: np.ndarray, delta: np.ndarray
    ) -> np.ndarray:
        """The series of δ·F and of each g, at several points: (points, results, basis.size)."""
        width, size = self._branches.width, basis.size
        if basis not in self._evaluators:
            self._evaluators[basis] = _series_loop(self._program, width, basis, self._constants)
        rows = np.empty((len(points), (width + 1) * size + self._branches.count))
        rows[:, :size], rows[:, (width + 1) * size :] = delta, modes
        rows[:, size : (width + 1) * size] = points.reshape(len(points), width * size)
        return self._evaluators[basis](rows)


@lru_cache(maxsize=CACHED_MODELS)
def _flow_program(branches: HeldBranches) -> Program:
    """δ·F and then each g, in the variables [δ, y, τ, q, m]."""
    graph = Graph()
    delta, *point = (graph.input("variable", k) for k in range(1 + branches.width + branches.count))
    rates, functions = branches.rates, branches.functions
    of_rates, of_functions = (replay(graph, p, {"variable": point}) for p in (rates, functions))
    changes = [graph.apply("multiply", delta, of_rates[k]) for k in rates.levels[0]]
    return graph.program(changes + [of_functions[k] for k in functions.levels[0]])


def _series_loop(
    program: Program, width: int, basis: Monomials, constants: np.ndarray
) -> Callable[[np.ndarray], np.ndarray]:
    """Evaluate `_flow_program` on rows that hold the series of [δ, y, τ, q], and then the modes."""
    size, results = basis.size, len(program.levels[0])
    count = results - 1  # at most so many modes
    places = (
        *((k * size, k * size + 1, size - 1) for k in range(width + 1)),
        *(((width + 1) * size + k, 0, 0) for k in range(count)),
    )
    plan = schedule(program, basis.order, (2 << width) - 1)
    data = np.concatenate([taylor_loops.packed(plan, basis, places), constants])

    def evaluate(rows: np.ndarray) -> np.ndarray:
        out = np.empty((len(rows), results * size))
        taylor_loops.loop()(rows, data, rows, out, 0)
        return out.reshape(len(rows), results, size)

    return evaluate


@cache
def _picard_rule(count: int) -> tuple[np.ndarray, np.ndarray]:
    """`count` Gauss nodes and then 1, and the weights that integrate from 0 to each of those."""
    legendre = np.polynomial.legendre
    nodes = legendre.leggauss(count)[0]
    integrals = legendre.legint(np.linalg.inv(legendre.legvander(nodes, count - 1)), lbnd=-1)
    ends = np.append(nodes, 1.0)
    return (ends + 1) / 2, legendre.legval(ends, integrals).T / 2
