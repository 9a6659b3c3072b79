"""Two-body orbits: elements, state vectors, and the condition of being on a given orbit.

All are plain NumPy, so they work on numbers and inside any model. Angles are in radians.

With the gravitational parameter μ, the semi-latus rectum p = a (1 - e²), the true anomaly ν, and
the perifocal axes P (to periapsis), Q (along the velocity there) and W (the orbit's normal):

    r = p / (1 + e cos ν) (P cos ν + Q sin ν)
    v = √(μ / p) (Q (e + cos ν) - P sin ν)
    h = r × v = √(μ p) W                          the angular momentum
    v × h / μ - r / |r| = e P                     the eccentricity vector

The modified equinoctial elements describe the same conic in other axes of its plane, F and G, which
do not depend on where the periapsis and the node are. With the true longitude L measured from F,

    r = p / (1 + f cos L + g sin L) (F cos L + G sin L)
    v = √(μ / p) (G (f + cos L) - F (g + sin L))
    e P = f F + g G

So the classical form is the case f = e, g = 0, L = ν, and one set of formulas serves both.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from frpm.arguments import ModelValue
from frpm.autodiff.rules import Scalar, ScalarArray
from frpm.errors import ProblemError
from frpm.model.fields import Fields

# An eccentricity, or the sine of an inclination, below this is taken as zero.
DEGENERATE = 1e-11

Vector: TypeAlias = Sequence[Scalar] | ScalarArray | Fields


class Elements(NamedTuple):
    """The classical elements of a two-body orbit, as a named tuple. Angles are in radians.

    Inside a model, any of them may be a variable or a parameter.

    Args:
        a: The semi-major axis, which is negative for a hyperbola.
        e: The eccentricity.
        inclination: The angle between the orbit's normal and the z axis.
        node: The right ascension of the ascending node.
        periapsis: The argument of periapsis.
        anomaly: The true anomaly.

    Example:
        >>> import frpm
        >>> orbit = frpm.Elements(a=8000.0, e=0.125)
        >>> orbit.a * (1 - orbit.e)
        7000.0
    """

    a: ModelValue
    e: ModelValue = 0.0
    inclination: ModelValue = 0.0
    node: ModelValue = 0.0
    periapsis: ModelValue = 0.0
    anomaly: ModelValue = 0.0


class Equinoctial(NamedTuple):
    """The modified equinoctial elements of a two-body orbit, as a named tuple.

    They are regular on circular, equatorial and parabolic orbits, which suits them to low thrust.
    Only an inclination of π cannot be written. Inside a model, any of them may be a variable.
    Below, Ω is the node's right ascension, ω the argument of periapsis, and ν the true anomaly.

    Args:
        p: The semi-latus rectum, a (1 - e²).
        f, g: e cos(Ω + ω) and e sin(Ω + ω).
        h, k: tan(i/2) cos Ω and tan(i/2) sin Ω, for the inclination i.
        L: The true longitude Ω + ω + ν, in radians.

    Example:
        >>> import frpm
        >>> r, v = frpm.state_from_elements(frpm.Equinoctial(p=1.5, f=0.5), mu=1)
        >>> print(r)
        [1. 0. 0.]
    """

    p: ModelValue
    f: ModelValue = 0.0
    g: ModelValue = 0.0
    h: ModelValue = 0.0
    k: ModelValue = 0.0
    L: ModelValue = 0.0


# Elements in order, or anything that holds them under the names p, f, g, h, k and L.
AnyElements: TypeAlias = Vector | Mapping[str, ModelValue]


class _Conic(NamedTuple):
    """An orbit as the equations above take it. `axes` has the rows F, G and W."""

    p: ModelValue
    f: ModelValue
    g: ModelValue
    L: ModelValue
    axes: ScalarArray


def _conic(elements: AnyElements) -> _Conic:
    """The orbit that either kind of elements describes. A plain sequence is classical."""
    has_names = isinstance(elements, Fields) and all(n in elements for n in Equinoctial._fields)
    if has_names or isinstance(elements, Equinoctial | Mapping):
        p, f, g, h, k, longitude = _checked_equinoctial(elements)
        return _Conic(p, f, g, longitude, _equinoctial_axes(h, k))
    if not 1 <= len(elements) <= len(Elements._fields):
        raise ProblemError(f"an orbit has up to six elements: {', '.join(Elements._fields)}")
    orbit = Elements(*elements)
    semi_latus = orbit.a * (1 - orbit.e * orbit.e)
    # Only plain numbers can be checked. A variable must be kept in range by its bounds.
    if isinstance(semi_latus, int | float) and not (orbit.e >= 0 and 0 < semi_latus < np.inf):
        raise ProblemError(
            f"a = {orbit.a:g} and e = {orbit.e:g} make no orbit: an ellipse has a > 0 and "
            "0 <= e < 1, and a hyperbola a < 0 and e > 1"
        )
    (ci, si), (cn, sn), (cp, sp) = ((np.cos(angle), np.sin(angle)) for angle in orbit[2:5])
    axes = [
        [cn * cp - sn * sp * ci, sn * cp + cn * sp * ci, sp * si],
        [-cn * sp - sn * cp * ci, cn * cp * ci - sn * sp, cp * si],
        [sn * si, -cn * si, ci],
    ]
    return _Conic(semi_latus, orbit.e, 0.0, orbit.anomaly, np.array(axes))


def _checked_equinoctial(elements: AnyElements) -> Equinoctial:
    """The six elements: by name where they have names, and else in order."""
    names = Equinoctial._fields
    expected = f"the equinoctial elements of an orbit are {', '.join(names)}"
    if isinstance(elements, Elements):
        raise ProblemError(
            f"{expected}, and these are classical. Convert them by "
            "equinoctial_from_state(*state_from_elements(elements, mu), mu)"
        )
    if isinstance(elements, Fields | Mapping):
        if missing := [name for name in names if name not in elements]:
            raise ProblemError(f"{expected}, and there is nothing named {', '.join(missing)}")
        return Equinoctial(*(elements[name] for name in names))
    if not np.iterable(elements) or len(elements) != len(names):
        raise ProblemError(f"{expected}; give all six, not {elements!r}")
    return Equinoctial(*elements)


def _equinoctial_axes(h: ModelValue, k: ModelValue) -> ScalarArray:
    """A matrix with the rows F, G and W."""
    rows = [
        [1 + h * h - k * k, 2 * h * k, -2 * k],
        [2 * h * k, 1 - h * h + k * k, 2 * h],
        [2 * k, -2 * h, 1 - h * h - k * k],
    ]
    return np.array(rows) / (1 + h * h + k * k)


def _vectors(r: Vector, v: Vector, mu: Scalar) -> tuple[ScalarArray, ScalarArray, ScalarArray]:
    """The position, the angular momentum and the eccentricity vector."""
    r, v = np.array(list(r)), np.array(list(v))
    if r.shape != (3,) or v.shape != (3,):
        raise ProblemError("a position and a velocity have three components each")
    momentum = _cross(r, v)
    return r, momentum, _cross(v, momentum) / mu - r / _length(r)


def _cross(a: Vector, b: Vector) -> ScalarArray:
    return np.array([a[k - 2] * b[k - 1] - a[k - 1] * b[k - 2] for k in range(3)])


def _dot(a: Vector, b: Vector) -> ModelValue:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


def _length(a: Vector) -> ModelValue:
    return _dot(a, a) ** 0.5


def state_from_elements(elements: AnyElements, mu: Scalar) -> tuple[np.ndarray, np.ndarray]:
    """Convert orbital elements to a position and a velocity.

    Args:
        elements: An `Elements` or an `Equinoctial`. A plain sequence of up to six values is read
            as an `Elements`. A model's `x` or a dict, such as `solution.final_state`, that has the
            names p, f, g, h, k and L is read as an `Equinoctial`.
        mu: The gravitational parameter of the central body, in units that suit `a` or `p`.

    Returns:
        The position and the velocity, each of shape (3,), in the inertial frame.

    Example:
        >>> import frpm
        >>> r, v = frpm.state_from_elements(frpm.Elements(a=7000), mu=398600.4)
        >>> print(r[0], v[1].round(3))
        7000.0 7.546
    """
    p, f, g, longitude, (first, second, _) = _conic(elements)
    cosine, sine = np.cos(longitude), np.sin(longitude)
    r = (first * cosine + second * sine) * (p / (1 + f * cosine + g * sine))
    return r, (second * (f + cosine) - first * (g + sine)) * np.sqrt(mu / p)


def elements_from_state(r: Vector, v: Vector, mu: Scalar) -> Elements:
    """Convert a position and a velocity to orbital elements.

    An equatorial orbit has its node on the x axis, and a circular one its periapsis at the node.
    The angles jump at such orbits, so use `orbit_mismatch` in a constraint.

    Args:
        r, v: The position and the velocity in an inertial frame, of three components each.
        mu: The gravitational parameter of the central body, in the same units.

    Returns:
        The `Elements`, with the inclination from 0 to π and the other angles from 0 to 2π.

    Example:
        >>> import frpm
        >>> orbit = frpm.elements_from_state([1, 0, 0], [0, 1.2, 0], mu=1)
        >>> print(round(orbit.a, 4), round(orbit.e, 4))
        1.7857 0.44
    """
    r, momentum, eccentricity = _vectors(r, v, mu)
    size, e = _length(momentum), _length(eccentricity)
    tilt = (momentum[0] ** 2 + momentum[1] ** 2) ** 0.5
    to_node = np.array([1.0, 0.0, 0.0])
    if tilt > DEGENERATE * size:
        to_node = np.array([-momentum[1], momentum[0], 0.0])
    to_periapsis = eccentricity if e > DEGENERATE else to_node

    def angle(first: Vector, second: Vector) -> Scalar:
        """The angle from one vector to another, measured about the orbit's normal."""
        return _positive_angle(_dot(_cross(first, second), momentum) / size, _dot(first, second))

    return Elements(
        1 / (2 / _length(r) - _dot(v, v) / mu),
        e,
        np.arctan2(tilt, momentum[2]),
        _positive_angle(to_node[1], to_node[0]),
        angle(to_node, to_periapsis),
        angle(to_periapsis, r),
    )


def equinoctial_from_state(r: Vector, v: Vector, mu: Scalar) -> Equinoctial:
    """Convert a position and a velocity to modified equinoctial elements.

    All but L are smooth functions of the state, except on a retrograde equatorial orbit.

    Args:
        r, v: The position and the velocity in an inertial frame, of three components each.
        mu: The gravitational parameter of the central body, in the same units.

    Returns:
        The `Equinoctial` elements, with L from 0 to 2π.

    Example:
        >>> import frpm
        >>> orbit = frpm.equinoctial_from_state([1, 0, 0], [0, 1.2, 0], mu=1)
        >>> print(round(orbit.p, 4), round(orbit.f, 4))
        1.44 0.44
    """
    r, momentum, eccentricity = _vectors(r, v, mu)
    # W = (2k, -2h, 1 - h² - k²) / (1 + h² + k²), so h = -Wy / (1 + Wz) and k = Wx / (1 + Wz).
    divisor = _length(momentum) + momentum[2]
    if isinstance(divisor, float) and divisor == 0:
        raise ProblemError(
            "this state has no equinoctial elements: its orbit is a straight line, or is "
            "equatorial and retrograde"
        )
    h, k = -momentum[1] / divisor, momentum[0] / divisor
    first, second, _ = _equinoctial_axes(h, k)
    f, g = _dot(eccentricity, first), _dot(eccentricity, second)
    longitude = _positive_angle(_dot(r, second), _dot(r, first))
    return Equinoctial(_dot(momentum, momentum) / mu, f, g, h, k, longitude)


def equinoctial_rates(
    elements: AnyElements, acceleration: Vector, mu: Scalar
) -> dict[str, ModelValue]:
    """The rates of the modified equinoctial elements, by Gauss's variational equations.

    Args:
        elements: An `Equinoctial`, six values in its order, or a model's `x` that has states
            named p, f, g, h, k and L. Other states of `x` are ignored.
        acceleration: All but the central body's point-mass gravity, in three components: radial
            (outward), transverse (in the plane, with the motion), and normal (along r × v).
        mu: The gravitational parameter of the central body, in the same units.

    Returns:
        The six rates by name, so that dynamics can return `{**rates, "m": -flow}`.

    Example:
        >>> import frpm
        >>> rates = frpm.equinoctial_rates(frpm.Equinoctial(p=1), [0, 0.01, 0], mu=1)
        >>> print(rates["p"], rates["f"], rates["L"])
        0.02 0.02 1.0
    """
    p, f, g, h, k, longitude = _checked_equinoctial(elements)
    if not np.iterable(acceleration) or len(acceleration) != 3:
        raise ProblemError("the acceleration has three components: radial, transverse and normal")
    radial, transverse, normal = acceleration
    cosine, sine, root = np.cos(longitude), np.sin(longitude), np.sqrt(p / mu)
    w = 1 + f * cosine + g * sine  # p / r
    in_plane, out_of_plane = root * transverse / w, root * normal / w
    twist = (h * sine - k * cosine) * out_of_plane  # the rate at which F and G turn back about W
    tilt = (1 + h * h + k * k) / 2 * out_of_plane
    return {
        "p": 2 * p * in_plane,
        "f": root * radial * sine + ((w + 1) * cosine + f) * in_plane - g * twist,
        "g": -root * radial * cosine + ((w + 1) * sine + g) * in_plane + f * twist,
        "h": tilt * cosine,
        "k": tilt * sine,
        "L": w * w / (p * root) + twist,
    }


def _positive_angle(sine: ModelValue, cosine: ModelValue) -> Scalar:
    """The angle from 0 to 2π. One that is negative only by rounding stays near zero."""
    angle = np.arctan2(sine, cosine)
    return angle + 2 * np.pi * (angle < -DEGENERATE)


def orbit_mismatch(r: Vector, v: Vector, elements: AnyElements, mu: Scalar) -> np.ndarray:
    """Measure how far a state is from a target orbit, for use as a boundary constraint.

    Unlike differences of elements, the result stays smooth and of full rank on circular, equatorial
    and polar orbits.

    Args:
        r, v: The position and the velocity in an inertial frame, of three components each.
        elements: The target orbit's `Elements` or `Equinoctial`. Its true anomaly or longitude
            is ignored.
        mu: The gravitational parameter of the central body, in the same units.

    Returns:
        Five dimensionless numbers, all zero anywhere on the orbit. Three are the error in the
        angular momentum vector, divided by the target's magnitude. Two are the errors in the
        eccentricity vector, along the target's periapsis and across it, or in f and g.

    Example:
        >>> import frpm
        >>> circle = frpm.Elements(a=1)
        >>> frpm.orbit_mismatch([1, 0, 0], [0, 1.1, 0], circle, mu=1).round(4)
        array([0.  , 0.  , 0.1 , 0.21, 0.  ])
    """
    p, f, g, _, (first, second, normal) = _conic(elements)
    _, momentum, eccentricity = _vectors(r, v, mu)
    momentum_error = momentum / np.sqrt(mu * p) - normal
    return np.array(
        [*momentum_error, _dot(eccentricity, first) - f, _dot(eccentricity, second) - g]
    )
