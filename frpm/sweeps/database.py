"""`frpm.Database`: a sweep's file, as columns and solutions."""

import copy
import html
import math
import os
import sqlite3
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING, get_args, overload

import numpy as np
from numpy.typing import ArrayLike

from frpm.api.solution import Solution
from frpm.arguments import as_floats, number_within
from frpm.errors import Named, ProblemError, unknown_name
from frpm.files.packing import unpack
from frpm.model.units import counted, displayed, labelled
from frpm.solution.record import SIMULATED
from frpm.solution.trajectory import FloatOrArray
from frpm.solvers.nlp import Status
from frpm.sweeps import format
from frpm.sweeps.columns import differing_columns
from frpm.sweeps.ellipse import Ellipse, ellipse_of
from frpm.sweeps.format import (
    CRASHED,
    ERROR,
    KEY,
    NO_EVENT,
    REACHED,
    SOLVE_COLUMNS,
    VERDICT_COLUMNS,
    quoted,
)
from frpm.sweeps.plans import positions_of
from frpm.textio.files import spare_database, write_whole
from frpm.textio.sheets import csv_bytes

if TYPE_CHECKING:
    from matplotlib.figure import Figure


MATCH_TOL = 1e-9  # relative, in `where`: 0.3 finds the 0.30000000000000004 of a grid
ZERO_TOL = 1e-15  # likewise for a zero, relative to the column's largest value
ROWS_DISPLAYED = 8  # in a notebook
_DTYPES = {KEY: int, "converged": bool, "verified": bool, "solve_iterations": int}
_DTYPES |= {"solve_status": object, "solve_message": object}  # all other columns hold floats

Condition = float | str | tuple[float | None, float | None]  # a value, or (lowest, highest)
Selector = slice | np.ndarray | list[int] | list[bool]


@dataclass(frozen=True)
class CaseCounts:
    """How many cases a database or a selection has, and how they fared."""

    cases: int
    expected: int  # more than `cases` while a sweep is not complete
    converged: int
    verified: int
    flown: bool  # whether `converged` counts those that reached their end

    def __str__(self) -> str:
        part = f"{self.cases} of " if self.cases < self.expected else ""
        cases = part + counted(self.expected, "case")
        if self.flown:
            return f"{cases}, {self.converged} reached the end, {self.verified} within all limits"
        return f"{cases}, {self.converged} converged, {self.verified} verified"

    @property
    def warning(self) -> str:
        """What a run warns of, if anything. A flight's broken limit is a result, and no doubt."""
        kinds = {
            "failed": self.cases - self.converged,
            "converged without being verified": 0 if self.flown else self.converged - self.verified,
        }
        listed = " and ".join(f"{count} {kind}" for kind, count in kinds.items() if count)
        return (
            listed
            and f"Of {counted(self.cases, 'case')}, {listed}. The column solve_message says why."
        )


class Database:
    """The cases of a sweep or a Monte Carlo run, as done when its file was opened; or some.

    `db["objective"]` is a column, with NaN for the results of a failed case. `db[3]` is the
    `Solution` at that position, and `db[mask]` or `db[:10]` is a selection. `len(db)` counts the
    cases, and a loop gives their solutions, which stay in the file until they are asked for.

    Args:
        path: The file. `frpm.sweep`, `frpm.monte_carlo` and `frpm.load` return a database too.

    Attributes:
        name: The problem's name.
        path: The file's absolute path.
        planned: The number of cases in the sweep's plan, done or not.
        varied: The names of the varied parameters, or of their components.
        columns: The names of all columns: `case_id`, the varied parameters, `converged`,
            `verified`, `objective`, `final_time`, the free parameters, `NAME.final` for each state
            and output, `NAME.min` and `NAME.max` for each output and path constraint, the other
            constraints, `solve_status`, `solve_message`, `solve_iterations`, `solve_seconds` and
            `started_from`. A Monte Carlo run adds `reached`, and `NAME.excess` for each limit.
        unit: The unit of each column, by name.

    Example:
        >>> import frpm
        >>> problem = frpm.problems.get("bryson-denham")
        >>> db = frpm.sweep(problem, {"wall": [0.1, 0.12, 0.14]}, out="walls.db", workers=1)
        >>> db.where(wall=(0.11, None))["objective"].round(3).tolist()
        [3.704, 3.175]
        >>> round(db[0].objective, 3), round(db.nearest(wall=0.135).objective, 3)
        (4.444, 3.175)
        >>> round(db.interpolate(wall=0.11).objective, 3)  # the optimum there is 4.040
        4.074
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path).expanduser().absolute()
        with format.reading(self.path) as connection:
            self.header = header = format.read_header(connection)
            rows = connection.execute(f"SELECT {KEY} FROM cases ORDER BY {KEY}")
            self._cases = np.fromiter((row[0] for row in rows), np.int64)
            if len(self._cases) and not 0 <= self._cases[0] <= self._cases[-1] < header.planned:
                raise ValueError("it has a case that is not in its plan")  # reported as damage
        self._is_selection = False
        self.name, self.planned = header.name, header.planned
        self.varied = tuple(target.name for target in header.varied)
        self._sql_names = {name: name for name in (KEY, *self.varied, *VERDICT_COLUMNS)}
        self._sql_names |= {REACHED: "converged"} if header.flown else {}
        self._sql_names |= {result.name: result.column for result in header.results}
        self._sql_names |= {name: name for name in SOLVE_COLUMNS}
        self.columns = tuple(self._sql_names)
        units = {target.name: target.unit for target in header.varied}
        units |= {result.name: result.unit for result in header.results}
        units |= {"objective": header.objective_unit, "solve_seconds": "s"}
        self.unit: Mapping[str, str] = Named({n: units.get(n, "") for n in self.columns}, "column")

    def __len__(self) -> int:
        return len(self._cases)

    def __iter__(self) -> Iterator[Solution]:
        return map(self._solution, self._cases.tolist())

    @overload
    def __getitem__(self, key: str) -> np.ndarray: ...
    @overload
    def __getitem__(self, key: int | np.integer) -> Solution: ...
    @overload
    def __getitem__(self, key: Selector) -> "Database": ...
    def __getitem__(
        self, key: str | int | np.integer | Selector
    ) -> "np.ndarray | Solution | Database":
        if isinstance(key, str):
            return self.table(key)[key]
        if isinstance(key, Integral):
            if not -len(self) <= int(key) < len(self):
                raise IndexError(f"there is no case at position {key}: there are {len(self)}")
            return self._solution(int(self._cases[int(key)]))
        selection = copy.copy(self)
        selection._cases, selection._is_selection = np.atleast_1d(self._cases[key]), True
        return selection

    def table(self, *names: str) -> dict[str, np.ndarray]:
        """Read columns, as a dict of arrays of shape (cases,), which `pandas.DataFrame` takes.

        Args:
            *names: The columns. By default, all.
        """
        for name in names:
            if name not in self._sql_names:
                raise ProblemError(unknown_name(name, "column", self.columns))
        table = {}
        with self._reading() as connection:
            for name in names or self.columns:
                query = f"SELECT {KEY}, {quoted(self._sql_names[name])} FROM cases ORDER BY {KEY}"
                dtype = np.dtype(
                    [("case", np.int64), ("value", _DTYPES.get(self._sql_names[name], float))]
                )
                rows = np.fromiter(connection.execute(query), dtype)
                if not np.isin(self._cases, rows["case"]).all():
                    raise ProblemError(f"cases have been deleted from {self.path}; load it again")
                table[name] = rows["value"][np.searchsorted(rows["case"], self._cases)]
        return table

    def where(
        self, conditions: Mapping[str, Condition] | None = None, /, **named: Condition
    ) -> "Database":
        """Select the cases that meet every condition, as `db.where(mass=6200, q_max=(68, None))`.

        Args:
            conditions: By column, a value or a range `(lowest, highest)`. A range includes its
                ends, and None leaves an end open. Numbers match to a relative 1e-9.
            **named: The same, as keywords.

        Returns:
            The selection, which is a `Database` too.
        """
        keep = np.ones(len(self), dtype=bool)
        for name, condition in {**(conditions or {}), **named}.items():
            keep &= _meets(self[name], condition, name)
        return self[keep]

    def percentile(self, name: str, q: ArrayLike) -> FloatOrArray:
        """Percentiles of a column, over the cases that have a value. A failed case has no results.

        Args:
            name: The column.
            q: A percentage from 0 to 100, or several, such as `[0.135, 50, 99.865]`.
        """
        values, shares = self._numbers(name), as_floats(q, "q")
        if not ((shares >= 0) & (shares <= 100)).all():
            raise ProblemError(f"q is {q!r}; a percentile is from 0 to 100")
        if np.isnan(values).all():
            raise ProblemError(f"no case has a value of {name!r}")
        found = np.nanpercentile(values, shares)
        return found if shares.ndim else float(found)

    def violations(self) -> Mapping[str, float]:
        """By each limit's name, the share of the cases that broke it, from 0 to 1.

        It is the share of those that reached their end. The column `NAME.excess` says by how much.
        """
        if not self.header.flown:
            raise ProblemError(
                "a sweep's solver keeps to the limits, and a case that breaks one is not verified. "
                "violations() is for the flights of frpm.monte_carlo"
            )
        names = [result.name for result in self.header.results if result.field == "excess"]
        table = self[self["converged"]].table(*names) if names else {}
        shares = {
            n.rpartition(".")[0]: np.mean(v > 0) if len(v) else np.nan for n, v in table.items()
        }
        return Named({name: float(share) for name, share in shares.items()}, "limit")

    def ellipse(self, x: str, y: str, *, sigmas: float = 3.0) -> Ellipse:
        """The dispersion ellipse of two columns, over the cases that have results.

        Args:
            x, y: The columns, such as the final downrange and crossrange.
            sigmas: Its size, in standard deviations.
        """
        number_within(sigmas, "sigmas", 0, math.inf)
        return ellipse_of(self._numbers(x), self._numbers(y), sigmas)

    def _numbers(self, name: str) -> np.ndarray:
        if not isinstance(name, str):
            raise ProblemError(f"give the name of one column, and not {name!r}")
        if (values := self[name]).dtype == object:
            raise ProblemError(f"the column {name!r} holds text")
        return values.astype(float)

    def export(self, path: str | os.PathLike[str], *, degrees: bool = False) -> None:
        """Write the table as CSV, with each unit in its column's heading.

        Args:
            path: The file, whose name must end in .csv.
            degrees: Whether to convert radians to degrees.
        """
        write_whole(path, table_bytes(self, path, degrees))

    def nearest(self, values: Mapping[str, float] | None = None, /, **named: float) -> Solution:
        """The solution of the nearest converged case. Distance is relative to the plan's ranges.

        Args:
            values: A value for each varied parameter, by name. One that is the same in all of
                these cases may be left out.
            **named: The same, as keywords.
        """
        points, point = self._points(), self._point({**(values or {}), **named})
        if not len(converged := self._cases[self["converged"]]):
            raise ProblemError("there is no converged case")
        offsets = positions_of(points[converged], points) - positions_of(point, points)
        return self._solution(int(converged[np.linalg.norm(offsets, axis=1).argmin()]))

    def interpolate(self, values: Mapping[str, float] | None = None, /, **named: float) -> Solution:
        """Estimate the trajectory between cases, as a weighted mean of those around it.

        Args:
            values: A value for each varied parameter, as for `nearest`. Values are refused if they
                lie outside the cases, or need a case that failed or is not in this selection.
            **named: The same, as keywords.

        Returns:
            A `Solution` that is neither `converged` nor `verified`, and that makes a good `guess`.
        """
        from frpm.sweeps.interpolation import weighted_mean, weights_at

        points, point = self._points(), self._point({**(values or {}), **named})
        weights = weights_at(points, point, self.header.varied)
        converged = self._cases[self["converged"]]
        for case in weights:
            if case not in converged:
                absent = (
                    "is not among those selected" if self._is_selection else "has not been done"
                )
                why = "failed" if case in self._cases else absent
                raise ProblemError(f"cannot interpolate there: it needs case {case}, which {why}")
        return weighted_mean({case: (self._solution(case), w) for case, w in weights.items()})

    def plot(
        self,
        *names: str | Sequence[str],
        x: str | None = None,
        y: str | None = None,
        contours: bool = False,
        path: str | os.PathLike[str] | None = None,
        show: bool | None = None,
    ) -> "Figure":
        """Plot columns, with a point for each case. Failed and unverified cases are marked.

        Args:
            *names: The columns, one by one or in a list. By default, the objective.
            x: The column on the horizontal axis. By default, each varied parameter has a panel.
            y: A column for the vertical axis. `names` are then shown as colours over `x` and `y`.
            contours: Whether to join those colours into filled contours, with labelled lines.
            path: An image file to write, such as a .png, .pdf or .svg.
            show: Whether to open a window. By default, only if there is no `path`.

        Returns:
            The Matplotlib figure.
        """
        from frpm.sweeps.plots import plot_columns

        title = f"{self.name or self.path.name}: {self.counts()}"
        return plot_columns(self, title, names, x, y, contours, path, show)

    def plot_trajectories(
        self,
        *names: str | Sequence[str],
        x: str = "t",
        color: str | None = None,
        path: str | os.PathLike[str] | None = None,
        show: bool | None = None,
    ) -> "Figure":
        """Plot the trajectories of up to 200 converged cases over each other.

        Args:
            *names: States, controls and other quantities, as for `Solution.plot`. By default, all.
            x: The quantity on the horizontal axis.
            color: The column that colours the cases. By default, the first varied parameter.
            path: An image file to write, such as a .png, .pdf or .svg.
            show: Whether to open a window. By default, only if there is no `path`.

        Returns:
            The Matplotlib figure.
        """
        from frpm.sweeps.plots import plot_trajectories

        converged, title = self[self["converged"]], self.name or self.path.name
        return plot_trajectories(converged, title, names, x, color, path, show)

    def plot_ellipse(
        self,
        x: str,
        y: str,
        *,
        sigmas: float = 3.0,
        beside: "Database | None" = None,
        path: str | os.PathLike[str] | None = None,
        show: bool | None = None,
    ) -> "Figure":
        """Plot a scatter of two columns with its dispersion ellipse, as of the points of landing.

        Args:
            x, y: The columns. If they have one unit, the axes have equal scales.
            sigmas: The ellipse's size, in standard deviations.
            beside: Another database to draw too, such as that of the open loop.
            path: An image file to write, such as a .png, .pdf or .svg.
            show: Whether to open a window. By default, only if there is no `path`.

        Returns:
            The Matplotlib figure.
        """
        from frpm.sweeps.dispersion_plots import plot_ellipses

        if not isinstance(beside, Database | None):
            raise ProblemError(f"beside takes another database, not {type(beside).__name__}")
        runs = [(run.path.name, run) for run in (self, beside) if run is not None]
        self.ellipse(x, y, sigmas=sigmas)  # which checks these
        return plot_ellipses(runs, x, y, sigmas, self.name, path, show)

    def plot_envelope(
        self,
        *names: str | Sequence[str],
        x: str = "t",
        path: str | os.PathLike[str] | None = None,
        show: bool | None = None,
    ) -> "Figure":
        """Plot the band that holds every trajectory, with their mean and the limits of the first.

        Args:
            *names: States, controls and other quantities, as for `Solution.plot`. By default, all.
            x: The quantity on the horizontal axis.
            path: An image file to write, such as a .png, .pdf or .svg.
            show: Whether to open a window. By default, only if there is no `path`.

        Returns:
            The Matplotlib figure.
        """
        from frpm.sweeps.dispersion_plots import plot_envelope

        converged, title = self[self["converged"]], self.name or self.path.name
        return plot_envelope(converged, title, names, x, path, show)

    def counts(self) -> CaseCounts:
        converged, verified = (int(v.sum()) for v in self.table("converged", "verified").values())
        expected = len(self) if self._is_selection else self.planned
        return CaseCounts(len(self), expected, converged, verified, self.header.flown)

    @contextmanager
    def _reading(self) -> Iterator[sqlite3.Connection]:
        with format.reading(self.path) as connection:
            if format.read_entry(connection, "created") != self.header.created:
                raise ProblemError(f"{self.path} now holds another sweep; load it again")
            yield connection

    def _solution(self, case: int) -> Solution:
        """Read the solution with this `case_id`, and check the case's row against it."""
        columns = ", ".join(map(quoted, self._sql_names.values()))
        query = f"SELECT {columns} FROM cases WHERE {KEY} = ?"
        with self._reading() as connection:
            packed = format.read_packed(connection, case)
            cells = connection.execute(query, (case,)).fetchone()
        if cells is None:
            raise ProblemError(f"case {case} has been deleted from {self.path}; load it again")
        row = dict(zip(self.columns, cells))
        if packed is None and row["converged"]:
            raise format.unreadable(self.path, f"the solution of case {case} is missing")
        if packed is None:
            raise ProblemError(f"case {case} has no trajectory. {row['solve_message']}")
        try:
            solution = Solution.of(unpack(packed))
        except ProblemError as error:
            raise ProblemError(f"{self.path}, case {case}: {error}") from None
        if differing := ", ".join(differing_columns(row, solution, self.header)):
            raise format.unreadable(
                self.path, f"the row of case {case} and its solution differ in {differing}"
            )
        return solution

    def _points(self) -> np.ndarray:
        """The points of the whole plan, shape (planned, varied)."""
        with self._reading() as connection:
            return format.read_points(connection, self.header)

    def _point(self, given: Mapping[str, float]) -> np.ndarray:
        """The user's values, shape (varied,). One that all these cases share may be left out."""
        for name in given:
            if name not in self.varied:
                raise ProblemError(unknown_name(name, "varied parameter", self.varied))
        point = []
        for name in self.varied:
            if name in given:
                value = as_floats(given[name], f"the value of {name!r}")
                if value.ndim or np.isnan(value):
                    raise ProblemError(f"the value of {name!r} is {given[name]!r}; give one number")
            elif len(value := np.unique(self[name])) != 1:
                raise ProblemError(f"give a value for {name!r} too")
            point.append(value.item())
        return np.array(point)

    def __repr__(self) -> str:
        return f"<Database {self.path.name!r} over {', '.join(self.varied)}: {self.counts()}>"

    def _repr_html_(self) -> str:
        names = [KEY, *self.varied, *VERDICT_COLUMNS, "solve_status"]
        headings = (labelled(name, self.unit[name]) for name in names)
        lines = ["".join(f"<th>{html.escape(heading)}</th>" for heading in headings)]
        for row in zip(*self[:ROWS_DISPLAYED].table(*names).values()):
            texts = (f"{value:.7g}" if isinstance(value, float) else str(value) for value in row)
            lines.append("".join(f"<td>{html.escape(text)}</td>" for text in texts))
        if len(self) > ROWS_DISPLAYED:
            lines.append(f'<td colspan="{len(names)}">and {len(self) - ROWS_DISPLAYED} more</td>')
        title = f"<b>{html.escape(self.name or self.path.name)}</b>: {self.counts()}"
        rows = "".join(f"<tr>{line}</tr>" for line in lines)
        return f"<div><p>{title}</p><table>{rows}</table></div>"


def table_bytes(database: Database, path: str | os.PathLike[str], degrees: bool) -> bytes:
    """A database's table as CSV, to be written at `path`. Raises if it must not go there."""
    if Path(path).suffix.lower() != ".csv":
        raise ProblemError(f"a database's table is exported as CSV, so {path} must end in .csv")
    spare_database(path)
    columns = []
    for name, values in database.table().items():
        factor, unit = displayed(database.unit[name]) if degrees else (1, database.unit[name])
        columns.append((labelled(name, unit), values if factor == 1 else factor * values))
    return csv_bytes([columns])


def _meets(values: np.ndarray, condition: Condition, name: str) -> np.ndarray:
    """Which values of the column `name` meet a condition of `Database.where`."""
    if values.dtype == object:
        if not isinstance(condition, str):
            raise ProblemError(f"{name!r} holds text, and cannot be compared with {condition!r}")
        statuses = (*get_args(Status), SIMULATED, ERROR, CRASHED, NO_EVENT)
        if name == "solve_status" and condition not in statuses and condition not in values:
            raise ProblemError(unknown_name(condition, "status", statuses))
        return values == condition
    label = f"the condition on {name!r}"
    ends = condition if isinstance(condition, tuple) else (condition, condition)
    if len(ends) != 2 or condition is None or any(np.ndim(e) for e in ends if e is not None):
        raise ProblemError(f"{label} is a value, or a tuple (lowest, highest)")
    lowest = as_floats(-np.inf if ends[0] is None else ends[0], label)
    highest = as_floats(np.inf if ends[1] is None else ends[1], label)
    if lowest > highest and not np.isclose(lowest, highest, rtol=MATCH_TOL, atol=0):
        raise ProblemError(f"the range of {name!r} is {condition!r}; give the lowest value first")
    zero = ZERO_TOL * np.abs(values[np.isfinite(values)].astype(float)).max(initial=0)
    is_above = (values >= lowest) | np.isclose(values, lowest, rtol=MATCH_TOL, atol=zero)
    is_below = (values <= highest) | np.isclose(values, highest, rtol=MATCH_TOL, atol=zero)
    return is_above & is_below
