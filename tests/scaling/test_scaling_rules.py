"""Each scaling rule has a problem that without it fails, or must be rescaled and solved again.

The rules back each other up, so most problems need extreme units before the loss of one shows.
Each function below returns the optimal objective and the problem. All but one have a closed form.
"""

import re
import warnings
from functools import partial

import numpy as np
import pytest
from fermenter import FERMENTER
from known_problems import known
from scaling_cases import EFFORT, effort, mover, nearly_met_by_the_guess, weak_control

import frpm
from frpm import BoundaryConstraint, Control, Free, IntegralConstraint, State
from frpm.model import sizes
from frpm.scaling import from_constraints, from_dynamics, rules


def cart(x, v, u, **changes):
    """x'' = u, for a unit of time."""
    base = {
        "states": {"x": x, "v": v},
        "controls": {"u": u},
        "dynamics": lambda t, x, u, p: {"x": x.v, "v": u.u},
        "final_time": 1,
    }
    return frpm.Problem(**base | changes)


def gentlest_move(distance):
    x, v = State(initial=0, final=distance), State(initial=0, final=0)
    return 12 * distance**2, cart(x, v, Control(), running_cost=lambda t, x, u, p: u.u**2)


def fastest_move(duration=1, start=0, speed_limit=None, as_integral=False):
    """From rest to rest: full thrust for half the time, then full braking."""
    x = State(initial=start, final=start + duration**2 / 4)
    v = State(initial=0, final=0, lower=speed_limit and -speed_limit, upper=speed_limit)
    if as_integral:
        cost = {"running_cost": lambda t, x, u, p: 1}
    else:
        cost = {"terminal_cost": lambda start, end, p: end.t}
    thrust, time = Control(lower=-1, upper=1), Free(guess=1.5 * duration)
    return duration, cart(x, v, thrust, final_time=time, **cost)


def furthest_move(thrust=1, bias=0, **position):
    """From rest to rest in unit time, with an acceleration u − bias of at most `thrust`."""
    return thrust / 4, cart(
        State(**{"initial": 0} | position),
        State(initial=0, final=0),
        Control(lower=bias - thrust, upper=bias + thrust),
        parameters={"bias": bias},
        dynamics=lambda t, x, u, p: {"x": x.v, "v": u.u - p.bias},
        terminal_cost=lambda start, end, p: end.x - start.x,
        maximize=True,
    )


def fast_actuator(bandwidth):
    """y can follow the ramp exactly, and moves far less than its rate suggests."""
    return 1 / 2, mover(
        states={"y": State(initial=1)},
        controls={"w": Control(lower=0, upper=2)},
        dynamics=lambda t, x, u, p: {"y": bandwidth * (u.w - x.y)},
        running_cost=lambda t, x, u, p: (x.y - 1 - t / 2) ** 2 + t,
    )


def geometric_decay(start, unit):
    """A constant w takes y to the share e^(−w) of its start, and w = 1 unit is best."""
    return 3 / 2, mover(
        states={"y": State(initial=start)},
        dynamics=lambda t, x, u, p: {"y": -u.w / unit * x.y},
        running_cost=lambda t, x, u, p: (u.w / unit) ** 2 / 2,
        terminal_cost=lambda first, last, p: np.e * last.y / start,
    )


def leg(y, final_time):
    return frpm.Phase(
        states={"y": y},
        controls={"w": Control()},
        dynamics=lambda t, x, u, p: {"y": u.w},
        running_cost=effort,
        final_time=final_time,
    )


def slow_first_phase(guessed):
    first, second = State(initial=0, guess=(0, guessed)), State(final=1, guess=(guessed, 1))
    return 1 / np.log(4), frpm.Problem(phases={"first": leg(first, 1), "second": leg(second, 3)})


def target_in_the_last_phase(target):
    return target**2 / (1 + np.log(3)), frpm.Problem(
        phases={"first": leg(State(initial=0), 1), "second": leg(State(), 2)},
        terminal_cost=lambda start, end, p: (end.y - target) ** 2,
    )


def in_a_plane(r, **changes):
    dynamics = {"dynamics": lambda t, x, u, p: {"r": u.w}}
    return mover(states={"r": r}, controls={"w": Control(size=2)}, **dynamics, **changes)


def detour(final_offset):
    """The ends lie almost on the first axis, and the path must leave it along a parabola."""
    return 1 + 12 * (1 - final_offset / 2) ** 2, in_a_plane(
        State(size=2, initial=0, final=[1, final_offset], unit="m"),
        running_cost=lambda t, x, u, p: u.w @ u.w,
        constraints={"mean_offset": IntegralConstraint(lambda t, x, u, p: x.r[1], equals=1)},
    )


def dido(radius):
    """The greatest area between a chord and a curve of a given length: a quarter circle's."""
    length = radius * np.pi / 2
    return radius**2 * (np.pi - 2) / 4, in_a_plane(
        State(size=2, initial=0, final=[radius * np.sqrt(2), 0]),
        running_cost=lambda t, x, u, p: x.r[1] * u.w[0],
        constraints={"length": IntegralConstraint(lambda t, x, u, p: u.w @ u.w, upper=length**2)},
        maximize=True,
    )


def station_keeping(drift):
    return EFFORT, mover(
        states={"y": State(initial=0, final=0)},
        dynamics=lambda t, x, u, p: {"y": u.w + drift},
        running_cost=lambda t, x, u, p: effort(t, x, u, p) / drift**2,
    )


def arrival(target):
    return target**2 * EFFORT, mover(
        running_cost=effort,
        constraints={"there": BoundaryConstraint(lambda start, end, p: end.y, equals=target)},
    )


def shared_arrival(unit):
    """A parameter in other units makes up the distance that y leaves, at a quadratic cost."""
    return EFFORT / (1 + EFFORT), mover(
        states={"y": State(initial=0, guess=(0, 0.5))},
        parameters={"a": Free()},
        running_cost=effort,
        terminal_cost=lambda start, end, p: (p.a / unit) ** 2,
        constraints={"sum": BoundaryConstraint(lambda start, end, p: p.a / unit + end.y, equals=1)},
    )


def regulator(set_point, guess=None, lower=0):
    """The optimal w is positive, so a lower bound of 0 is inactive."""
    return set_point**2 * np.tanh(1), mover(
        states={"y": State(initial=0, guess=guess)},
        controls={"w": Control(lower=lower)},
        running_cost=lambda t, x, u, p: (x.y - set_point) ** 2 + u.w**2,
    )


def furthest_on_a_budget(size):
    return size / np.sqrt(EFFORT), mover(
        terminal_cost=lambda start, end, p: end.y,
        constraints={"energy": IntegralConstraint(effort, upper=size**2)},
        maximize=True,
    )


def line_fit(unit):
    """The line through the origin that is nearest to t² has the gradient 3/4."""
    return 1 / 80, mover(
        states={"y": State(initial=0, guess=(0, 1))},
        controls={},
        parameters={"a": Free()},
        dynamics=lambda t, x, u, p: {"y": p.a / unit},
        running_cost=lambda t, x, u, p: (x.y - t**2) ** 2,
    )


def cost_as_a_state(distance):
    return distance**2 * EFFORT, mover(
        states={"y": State(initial=0, final=distance), "cost": State(initial=0)},
        dynamics=lambda t, x, u, p: {"y": u.w, "cost": effort(t, x, u, p)},
        terminal_cost=lambda start, end, p: end.cost,
    )


def past_a_buoy(length):
    """The quickest way along a straight course, which the edge of a small buoy blocks."""
    centre, radius = np.array([0.52, 2e-3]), 3e-3

    def clearance(t, x, u, p):
        return np.linalg.norm(np.array([x.x, x.y]) / length - centre) - radius

    # Two tangents, and the arc between them.
    distances = np.hypot([centre[0], 1 - centre[0]], centre[1])
    arc = radius * np.sum(np.arcsin(radius / distances) - np.arcsin(centre[1] / distances))
    return np.sqrt(distances**2 - radius**2).sum() + arc, frpm.Problem(
        states={"x": State(initial=0, final=length), "y": State(initial=0, final=0)},
        controls={"heading": Control()},
        dynamics=lambda t, x, u, p: [length * np.cos(u.heading), length * np.sin(u.heading)],
        constraints={"clear": frpm.PathConstraint(clearance, lower=0)},
        final_time=Free(guess=1.5),
        terminal_cost=lambda start, end, p: end.t,
    )


def overestimated_control(guess):
    """The optimal w is proportional to 1 / (1 + t), and near 1."""
    return EFFORT**3, mover(
        states={"y": State(initial=0, final=1)},
        controls={"w": Control(guess=guess)},
        running_cost=lambda t, x, u, p: (1 + t) ** 3 * u.w**4,
    )


def fermenter():
    """The volume grows from 10 to 200.

    The optimum is from SciPy alone: `odeint`, and BFGS over the three switching times and a
    polynomial for the logarithm of the singular feed.
    """
    return 20445.31, FERMENTER


# What takes the place of a rule that is switched off.


def no_size(values, *_):
    return np.full(values.shape[-1], np.nan)


def no_demand(demands):
    return no_size(demands.unsized)


def never(values, *_):
    return np.zeros(len(values), dtype=bool)


def zero(*_, **__):
    return 0.0


def unit_sizes(samples, scaling):
    model = samples.model
    return [np.ones(len(phase.results)) for phase in model.phases], np.ones(len(model.ends.results))


# By the module that calls them: each rule's name, its substitute, and a problem that needs it.
RULES = {
    sizes: [
        ("range_of_guess", no_size, partial(fastest_move, 2, start=5e5)),
        ("quarter_of_bounds", no_size, partial(furthest_move, 1e-9)),
        ("are_bounds_idle", never, partial(furthest_move, initial=1, lower=-1e10, upper=1e10)),
        ("magnitude_of_guess", no_size, partial(geometric_decay, 1e-12, 1e-9)),
        ("pool_over_phases", lambda name, own, by_phase: own, partial(slow_first_phase, 1e-6)),
        ("share_within_vector", lambda variable, sizes: sizes, partial(detour, 1e-9)),
        ("shortest_adjacent_duration", lambda t: np.ones(len(t.guess)), partial(fastest_move, 1e8)),
    ],
    from_dynamics: [
        ("travel", zero, partial(station_keeping, 1e-10)),
        ("driven_travel", zero, partial(furthest_move, 1e-9)),
        ("size_to_move_states", no_size, partial(gentlest_move, 1e9)),
    ],
    from_constraints: [
        ("size_to_meet_violations", no_demand, partial(arrival, 2e9)),
        ("size_to_help_with_violations", no_demand, partial(shared_arrival, 1e9)),
        ("distance_to_minimum", no_demand, partial(regulator, 1e-9)),
        ("smallest_effective_size", no_demand, partial(nearly_met_by_the_guess, 1e3, 1e-9)),
        ("distance_to_limits", no_demand, partial(furthest_on_a_budget, 1e9)),
    ],
    rules: [
        ("borrow_within_vectors", zero, partial(dido, 1e-9)),
        ("replace_idle_bounds", zero, partial(fastest_move, 2, speed_limit=1e10)),
        ("widen_by_travel", zero, fermenter),
        ("borrow_from_other_phases", zero, partial(target_in_the_last_phase, 1e-9)),
        ("size_parameters_by_dynamics", zero, partial(line_fit, 1e9)),
        ("size_states_by_hessian", zero, partial(cost_as_a_state, 1e6)),
        ("size_states_by_unit_controls", zero, partial(past_a_buoy, 1e-9)),
        ("middle_of_guess", lambda values: 0 * values[0], partial(furthest_move, bias=3e9)),
        ("size_by_jacobian", unit_sizes, partial(furthest_move, 1e-9)),
        ("size_of_limits", lambda c: np.zeros(len(c)), partial(furthest_on_a_budget, 1e9)),
        ("objective_by_duration", zero, partial(fastest_move, 1e-9, as_integral=True)),
        ("objective_by_hessian", zero, partial(gentlest_move, 1e9)),
    ],
}


def rescalings(expected, problem):
    """The runs that had to be rescaled or retried, or infinity if the problem is not solved."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", frpm.SolveWarning)
        solution = frpm.solve(problem, solver="native", max_iterations=1000)
    if solution.verified and solution.objective == pytest.approx(expected, rel=1e-5, abs=0):
        return sum(step.note.startswith(("rescaled", "retried")) for step in solution.history)
    return np.inf


@pytest.mark.parametrize(
    ("module", "rule", "substitute", "case"),
    [pytest.param(module, *entry, id=entry[0]) for module in RULES for entry in RULES[module]],
)
def test_without_the_rule_a_problem_fails_or_is_solved_again(
    monkeypatch, module, rule, substitute, case
):
    with_the_rule = rescalings(*case())
    monkeypatch.setattr(module, rule, substitute)
    assert with_the_rule < rescalings(*case())


@pytest.mark.parametrize(
    "case",
    [
        partial(regulator, 1, guess=1e-10, lower=None),
        partial(furthest_move, initial=1e6),
        partial(overestimated_control, 3e5),
        partial(weak_control, 1, 1e-6),
        partial(fast_actuator, 1e9),
        partial(nearly_met_by_the_guess, 1e3, 1e-9),
        partial(target_in_the_last_phase, 1e-9),
        partial(cost_as_a_state, 1e-6),
        partial(furthest_on_a_budget, 1e-6),
        partial(fastest_move, 2e9, as_integral=True),
    ],
    ids=lambda case: case.func.__name__,
)
def test_a_first_scale_that_is_far_off_is_corrected(case):
    assert rescalings(*case()) < np.inf


def test_a_brief_stretch_on_the_wrong_bound_of_an_angle_is_found(monkeypatch):
    """On this poor scale the solver ends the route with a heading of 2π, for 1% of the time."""
    monkeypatch.setattr(rules, "objective_by_duration", zero)
    route = known("geodesic_spheroid")
    assert rescalings(route.EXPECTED, route.problem) < np.inf


@pytest.mark.ipopt
def test_rough_estimates_near_1_would_lead_to_a_poorer_optimum(monkeypatch):
    def delta_v():
        return frpm.solve(frpm.problems.get("transfer-impulsive"), solver="ipopt").objective

    assert delta_v() == pytest.approx(2.52692213, abs=1e-7)
    monkeypatch.setattr(rules, "keep_unit_scales", zero)
    assert delta_v() > 3


def test_every_listed_rule_has_a_problem():
    listed = re.findall(r"^    (\w+)  ", rules.__doc__, flags=re.MULTILINE)
    tested = [entry[0] for entries in RULES.values() for entry in entries]
    assert sorted(listed) == sorted([*tested, "keep_unit_scales"])
