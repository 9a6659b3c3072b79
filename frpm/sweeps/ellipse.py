"""`frpm.Ellipse`: the dispersion of two columns, from their mean and their covariance."""

import math
from dataclasses import dataclass

import numpy as np

from frpm.errors import ProblemError

MIN_CASES = 3


@dataclass(frozen=True)
class Ellipse:
    """The points within so many standard deviations of the mean, as `Database.ellipse` gives them.

    With the covariance C of the two columns, it is (z − center)ᵀ C⁻¹ (z − center) = sigmas². For a
    normal distribution the 3σ ellipse holds 98.9% of the cases.

    Attributes:
        center: The mean of each column.
        semi_major, semi_minor: Half the lengths of its axes. They are in the columns' unit, and so
            mean something only if both have the same.
        angle: From the first column's axis to the major axis, in radians from −π/2 to π/2.
        inside: The share of the cases that do lie within it.

    Example:
        >>> import frpm
        >>> drift = frpm.Problem(
        ...     states={"r": frpm.State(size=2, initial=0)},
        ...     parameters={"wind": [0.0, 0.0]},
        ...     final_time=10,
        ...     dynamics=lambda t, x, u, p: {"r": p.wind},
        ... )
        >>> vary = {"wind[0]": frpm.Normal(0, 2), "wind[1]": frpm.Normal(0, 1)}
        >>> db = frpm.monte_carlo(drift, vary, controls=None, samples=200, out="wind.db", workers=1)
        >>> ellipse = db.ellipse("r[0].final", "r[1].final")
        >>> round(ellipse.semi_major, -1), round(ellipse.semi_minor, -1)
        (60.0, 30.0)
    """

    center: tuple[float, float]
    semi_major: float
    semi_minor: float
    angle: float
    inside: float


def ellipse_of(x: np.ndarray, y: np.ndarray, sigmas: float) -> Ellipse:
    """That of the cases in which both columns are finite."""
    points = np.column_stack([x, y])[np.isfinite(x) & np.isfinite(y)]
    if len(points) < MIN_CASES:
        raise ProblemError(
            f"an ellipse needs {MIN_CASES} cases with results, and there are {len(points)}"
        )
    center, spread = points.mean(axis=0), points.std(axis=0)
    variances, axes = np.linalg.eigh(np.cov(points.T))
    minor, major = (sigmas * np.sqrt(np.maximum(variances, 0.0))).tolist()
    scaled = (points - center) / np.where(spread > 0, spread, 1.0)
    distances = (scaled @ np.linalg.pinv(np.cov(scaled.T)) * scaled).sum(axis=1)
    angle = math.remainder(math.atan2(axes[1, 1], axes[0, 1]), math.pi)
    inside = float(np.mean(distances <= sigmas**2))
    return Ellipse((float(center[0]), float(center[1])), major, minor, angle, inside)
