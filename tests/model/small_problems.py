"""Problems with closed forms, which the tests of the model vary."""

import numpy as np

import frpm


def drift(t, x, u, p):
    return {"x": u.u}


def push(t, x, u, p):
    return {"x": x.v, "v": u.u}


def effort(t, x, u, p):
    return u.u**2 / 2


def final_time(start, end, p):
    return end.t


def close(found, expected, tolerance=1e-6):
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance)


# u = 1, J = 1/2
WALK = frpm.Problem(
    states={"x": frpm.State(initial=0, final=1)},
    controls={"u": frpm.Control()},
    final_time=1,
    dynamics=drift,
    running_cost=effort,
)

# u = 6 - 12 t, J = 6
CART = frpm.Problem(
    states={"x": frpm.State(initial=0, final=1), "v": frpm.State(initial=0, final=0)},
    controls={"u": frpm.Control()},
    final_time=1,
    dynamics=push,
    running_cost=effort,
)


def walk(x=None, u=None, **changes):
    """WALK with other options for its state and its control."""
    states = {"x": frpm.State(**{"initial": 0, "final": 1} | (x or {}))}
    return WALK.replace(**{"states": states, "controls": {"u": frpm.Control(**u or {})}} | changes)


def leg(x=None, u=None, **changes):
    """A phase of WALK, one unit of time long, with no ends."""
    given = {
        "states": {"x": frpm.State(**x or {})},
        "controls": {"u": frpm.Control(**u or {})},
        "dynamics": drift,
        "running_cost": effort,
        "duration": None if "final_time" in changes else 1,
    }
    return frpm.Phase(**given | changes)
