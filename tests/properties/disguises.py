"""Problems with closed forms, and ways to disguise them that leave the optimum as it is.

Each is a mass on a line, x' = v and v' = u, with a cost and conditions of its own.
"""

from dataclasses import dataclass, field

import numpy as np

import frpm
from frpm import Control, Free, PathConstraint, Phase, State


@dataclass(frozen=True)
class Plain:
    optimum: float
    x: dict
    v: dict
    u: dict = field(default_factory=dict)
    running_cost: object = None  # of x, v and u
    terminal_cost: object = None  # of the final x and the duration
    is_time_free: bool = False


REST = {"initial": 0, "final": 0}
THRUST = {"lower": -1, "upper": 1}
PLAIN = {
    "least effort": Plain(12, {"initial": 0, "final": 1}, REST, {}, lambda x, v, u: u**2),
    "least time": Plain(
        2, {"initial": 0, "final": 1}, REST, THRUST, None, lambda x, t: t, is_time_free=True
    ),
    "furthest": Plain(-1 / 4, {"initial": 0}, REST, THRUST, None, lambda x, t: -x),
    "wall": Plain(
        4, REST | {"upper": 1 / 9}, {"initial": 1, "final": -1}, {}, lambda x, v, u: u**2 / 2
    ),
    # The optimal u is negative, so its bound is not active.
    "regulator": Plain(
        np.tanh(1), {"initial": 0}, {"initial": 1}, {"upper": 0}, lambda x, v, u: v**2 + u**2
    ),
    "soft target": Plain(
        3 / 4, {"initial": 0}, {"initial": 0}, {}, lambda x, v, u: u**2, lambda x, t: (x - 1) ** 2
    ),
}


@dataclass(frozen=True)
class Disguise:
    """Each default leaves the problem as it is. Amounts are in the plain problem's units."""

    offset: float = 0.0  # of x
    length: float = 1.0  # the plain unit of length, in the new one
    time: float = 1.0
    cost: float = 1.0
    idle: float = np.inf  # a bound on all that has none
    wait: float = 0.0  # a phase before, in which x travels as far as it lasts
    constant: float = 0.0  # added to the cost
    lag: float = 0.0  # of an actuator between u and the mass

    def optimum(self, plain):
        return self.cost * (plain.optimum + self.constant)

    def problem(self, plain):
        speed, thrust = self.length / self.time, self.length / self.time**2

        def declared(given, unit, offset=0.0):
            values = {"lower": -self.idle, "upper": self.idle} | given
            return {key: (value + offset) * unit for key, value in values.items()}

        def position(x):
            return x.x / self.length - self.offset

        def dynamics(t, x, u, p):
            if not self.lag:
                return [x.v, u.u]
            return [x.v, x.a, (u.u - x.a) / (self.lag * self.time)]

        def running_cost(t, x, u, p):
            return (
                self.cost / self.time * plain.running_cost(position(x), x.v / speed, u.u / thrust)
            )

        def terminal_cost(start, end, p):
            own = plain.terminal_cost or (lambda x, t: 0.0)
            return self.cost * (own(position(end), (end.t - start.t) / self.time) + self.constant)

        x, phases = declared(plain.x, self.length, self.offset), {}
        if self.wait:
            start = State(initial=x.pop("initial") - self.wait * self.length)
            phases["wait"] = Phase(
                states={"x": start},
                dynamics=lambda t, x, u, p: [speed],
                duration=self.wait * self.time,
            )
        states = {"x": State(**x), "v": State(**declared(plain.v, speed))}
        duration = self.time
        if plain.is_time_free:
            is_bounded = self.idle < np.inf
            duration = (
                Free(lower=0, upper=self.idle * self.time)
                if is_bounded
                else Free(guess=5 * self.time)
            )
        phases["move"] = Phase(
            states=states | ({"a": State(initial=0)} if self.lag else {}),
            controls={"u": Control(**declared(plain.u, thrust))},
            dynamics=dynamics,
            running_cost=running_cost if plain.running_cost else None,
            terminal_cost=terminal_cost,
            duration=duration,
        )
        return frpm.Problem(phases=phases)


OBSTACLES = {
    "distance": lambda dx, dy, r: np.hypot(dx, dy) - r,
    "squared": lambda dx, dy, r: dx**2 + dy**2 - r**2,
    "hill": lambda dx, dy, r: np.exp(-1) - np.exp(-(dx**2 + dy**2) / r**2),
}


def detour(form, radius, place, length):
    """The quickest way from (0, 0) to (1, 0) at unit speed, round a circle that the line cuts.

    Returns the problem, and the times by way of each side: two tangents and the arc between them.
    """
    centre = np.array([place, radius / 3])
    problem = frpm.Problem(
        states={"x": State(initial=0, final=length), "y": State(initial=0, final=0)},
        controls={"heading": Control()},
        dynamics=lambda t, x, u, p: [length * np.cos(u.heading), length * np.sin(u.heading)],
        constraints={
            "clear": PathConstraint(
                lambda t, x, u, p: OBSTACLES[form](
                    x.x - length * centre[0], x.y - length * centre[1], length * radius
                ),
                lower=0,
            )
        },
        final_time=Free(guess=1.5),
        terminal_cost=lambda start, end, p: end.t,
    )
    distances = np.hypot([place, 1 - place], centre[1])
    turn, tilt = np.arcsin(radius / distances).sum(), np.arcsin(centre[1] / distances).sum()
    tangents = np.sqrt(distances**2 - radius**2).sum()
    return problem, [tangents + radius * (turn + side * tilt) for side in (-1, 1)]
