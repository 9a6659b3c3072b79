"""`frpm.Measurement`, and the checks of its data and of a point constraint's times."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Literal, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from frpm.arguments import as_floats
from frpm.errors import ProblemError
from frpm.model.declarations import Declared, snapshot
from frpm.model.returns import PathFunction
from frpm.tables.csv_layouts import read_record
from frpm.textio.sheets import Source

MAX_SAMPLES = 1_000_000  # in one measurement


@dataclass(frozen=True, eq=False, repr=False)
class Measurement(Declared):
    """Data to fit. It adds ½ Σ ((f(t, x, u, p) − value) / sigma)² over its times to the cost.

    Args:
        function: `f(t, x, u, p)`, which returns a number or a vector; or the name of a state, a
            control or an `Output`. A state that is named, and has no guess, starts from the data.
        times: The times of the samples, in any order. They may repeat.
        values: One for each time, or a row for each if `f` is a vector. NaN, or a masked
            entry, is a missing sample.
        sigma: The standard deviation of the noise: one number, one for each component of a vector,
            or one for each time or each value.

    Example:
        >>> import frpm
        >>> heights = frpm.Measurement("h", times=[1, 2, 3], values=[2.1, 3.9, 6.0], sigma=0.1)
        >>> climb = frpm.Problem(
        ...     states={"h": frpm.State(initial=0)},
        ...     parameters={"rate": frpm.Free(guess=1)},
        ...     final_time=3,
        ...     dynamics=lambda t, x, u, p: {"h": p.rate},
        ...     measurements={"altimeter": heights},
        ... )
        >>> fit = frpm.solve(climb)
        >>> round(fit.parameter["rate"], 3), round(fit.standard_error["rate"], 3)
        (1.993, 0.027)
    """

    function: PathFunction | str
    _: KW_ONLY
    times: ArrayLike
    values: ArrayLike
    sigma: ArrayLike = 1.0

    def __post_init__(self) -> None:
        if isinstance(self.values, np.ma.MaskedArray) and self.values.dtype.kind in "fiu":
            object.__setattr__(self, "values", np.ma.filled(self.values.astype(float), np.nan))
        for name in ("times", "values", "sigma"):
            object.__setattr__(self, name, snapshot(getattr(self, name)))

    @classmethod
    def from_csv(
        cls,
        function: PathFunction | str,
        file: Source,
        column: str | Sequence[str],
        *,
        time: str | None = None,
        sigma: ArrayLike | str | Sequence[str] = 1.0,
        decimal: Literal[".", ","] | None = None,
        sheet: str | int | None = None,
    ) -> Self:
        """Read the samples from named columns, in any file that `Table.from_csv` reads.

        Args:
            function: As for `Measurement`.
            file: A path, or an open text or binary file.
            column: The name of the column of values, or a list of names for a vector. An empty cell
                or NaN is a missing sample.
            time: The name of the column of times. By default it is the one that is headed "t" or
                "time", or else the first.
            sigma: As for `Measurement`, or the name of a column, or one for each component.
            decimal, sheet: As for `Table.from_csv`.

        Returns:
            The measurement.

        Example:
            >>> import io
            >>> import frpm
            >>> file = io.StringIO("t;h;v\\n0;1,5;3\\n1;;4\\n2;9,5;5\\n")
            >>> frpm.Measurement.from_csv("h", file, "h", sigma=0.1).values
            array([1.5, nan, 9.5])
        """
        names = list(column) if isinstance(column, list | tuple) else [column]
        sigmas = list(sigma) if isinstance(sigma, list | tuple) else [sigma]
        sigmas = sigmas if all(isinstance(name, str) for name in sigmas) else []
        times, table = read_record(file, time, [*names, *sigmas], sheet, decimal)
        values = table[:, 0] if isinstance(column, str) else table[:, : len(names)]
        if sigmas:
            sigma = table[:, -1] if values.ndim == len(sigmas) == 1 else table[:, len(names) :]
        return cls(function, times=times, values=values, sigma=sigma)


class MeasuredData(NamedTuple):
    """A measurement in numbers. `values` and `sigma` have one shape, with a row for each time."""

    times: np.ndarray
    values: np.ndarray
    sigma: np.ndarray


def read_times(given: object, label: str) -> np.ndarray:
    """The given times of a measurement or a point constraint, as a 1-D array."""
    times = np.atleast_1d(as_floats(given, f"times= of {label}"))
    if times.ndim > 1 or not times.size:
        raise ProblemError(f"{label} needs a list of times, and has shape {times.shape}")
    if not np.isfinite(times).all():
        raise ProblemError(f"{label} has a time that is NaN or infinite")
    if len(times) > MAX_SAMPLES:
        raise ProblemError(f"{label} has {len(times):,} times; the limit is {MAX_SAMPLES:,}")
    return times


def read_data(measurement: Measurement, label: str) -> MeasuredData:
    """Check all of a measurement that needs no model."""
    times = read_times(measurement.times, label)
    values = np.atleast_1d(as_floats(measurement.values, f"values= of {label}"))
    if values.ndim > 2 or len(values) != len(times):
        advice = "; transpose them, so that time comes first" * (values.shape[1:] == times.shape)
        raise ProblemError(
            f"{label} has {len(times)} times, and values of shape {values.shape}{advice}"
        )
    if np.isinf(values).any():
        raise ProblemError(f"{label} has an infinite value; write NaN for a missing sample")
    if np.isnan(values).all():
        raise ProblemError(f"{label} has no finite sample")
    sigma = as_floats(measurement.sigma, f"sigma= of {label}")
    sigma = by_time_and_component(sigma, values.shape, f"sigma= of {label}")
    if len(bad := sigma[~((sigma > 0) & (sigma < np.inf) | np.isnan(values))]):
        raise ProblemError(
            f"{label} has a sigma of {bad[0]:g}; it must be positive and finite. For an exact "
            "value, use a PointConstraint"
        )
    return MeasuredData(times, values, sigma)


def by_time_and_component(given: np.ndarray, shape: tuple[int, ...], label: str) -> np.ndarray:
    """Spread one entry, one for each component or one for each time to (times, components)."""
    if len(shape) == 2 and given.shape == shape[:1] != shape[1:]:
        given = given[:, None]
    try:
        return np.broadcast_to(given, shape)
    except ValueError:
        each = f", or for each of {shape[1]} components" if len(shape) == 2 else ""
        raise ProblemError(
            f"{label} has shape {given.shape}; give one value, or one for each of {shape[0]} "
            f"times{each}"
        ) from None
