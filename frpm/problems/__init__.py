"""The built-in problems. Each module is an example, written with the public API alone."""

from importlib import import_module

from frpm.errors import ProblemError, unknown_name
from frpm.model.problem import Problem
from frpm.problems import boundary_value

# For each name: the module and the variable that hold the problem, and a summary.
_CATALOGUE = {
    "brachistochrone": ("brachistochrone.problem", "Fastest frictionless slide"),
    "bryson-denham": ("bryson_denham.problem", "Double integrator with a limit on its position"),
    "delta-iii": ("delta_iii.problem", "Four-phase launch to a transfer orbit"),
    "dynamic-soaring": ("dynamic_soaring.problem", "Least wind shear for a closed glider loop"),
    "earth-mars": ("earth_mars.problem", "Low-thrust rendezvous on the least propellant"),
    "goddard": ("goddard.problem", "Highest vertical ascent, with a singular arc"),
    "goddard-three-phase": ("goddard.phased", "The same, with its three arcs declared"),
    "gto-geo": ("gto_geo.problem", "Quickest spiral of 45 revolutions to geostationary orbit"),
    "hypersensitive": ("hypersensitive.problem", "Thin boundary layers in a long horizon"),
    "launcher": ("launcher.problem", "Two stages from the pad to orbit, for the most payload"),
    "lunar-ascent": ("lunar_ascent.problem", "Quickest climb to orbit from a flat Moon"),
    "moon-lander": ("moon_lander.problem", "Soft landing with bang-bang thrust"),
    "min-time-to-climb": ("min_time_to_climb.problem", "Fastest climb of a jet, on tabulated data"),
    "orbit-raising": ("orbit_raising.problem", "Low-thrust spiral to the most energy"),
    "orbit-raising-bryson": (
        "orbit_raising_bryson.problem",
        "Largest circular orbit in a given time",
    ),
    "powered-descent-6dof": ("powered_descent_6dof.problem", "Rigid-body landing, least effort"),
    "powered-descent-6dof-fuel": ("powered_descent_6dof.thriftiest", "The same, on the least fuel"),
    "powered-descent-6dof-time": ("powered_descent_6dof.quickest", "The same, in the least time"),
    "scalar-analytic": ("scalar_analytic.problem", "One state, an end cost, a closed form"),
    "scalar-analytic-b": ("scalar_analytic.running", "One state, a running cost, a closed form"),
    "shuttle": ("shuttle.problem", "Reentry for the most cross-range, under a heating limit"),
    "transfer-impulsive": ("transfers.impulsive", "Two impulses between inclined ellipses"),
    "transfer-3-segment": ("transfers.three_segments", "The same transfer: burn, coast, burn"),
    "transfer-5-segment": ("transfers.five_segments", "The same, with each burn in two parts"),
}


def names() -> dict[str, str]:
    """List the built-in optimal control problems.

    Returns:
        A one-line summary of each, by name.

    Example:
        >>> import frpm
        >>> frpm.problems.names()["brachistochrone"]
        'Fastest frictionless slide'
    """
    return {name: summary for name, (_, summary) in _CATALOGUE.items()}


def get(name: str) -> Problem:
    """Get a built-in problem.

    Args:
        name: One of `names()` or of `boundary_value.names()`.

    Returns:
        The problem. Its `replace` method makes a variant.

    Example:
        >>> import frpm
        >>> slide = frpm.problems.get("brachistochrone")
        >>> round(frpm.solve(slide, nodes=10).final_time, 4)
        0.8243
    """
    catalogue = _CATALOGUE | boundary_value.CATALOGUE
    if not isinstance(name, str) or name not in catalogue:
        raise ProblemError(unknown_name(name, "built-in problem", catalogue))
    module, variable = catalogue[name][0].split(".")
    return getattr(import_module(f"{__name__}.{module}"), variable)
