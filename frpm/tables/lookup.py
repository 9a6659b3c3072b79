"""Evaluate a tabulated formula on floats, arrays, or traced and dual numbers.

A formula reads its data through `TableEntries` and branches with `choose`, so that one piece of
code serves every kind of number. `Lookup` wraps it, and shows each read to the active `Watch`,
which records those outside the table's range.
"""

from bisect import bisect_right
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from frpm.arguments import ModelValue
from frpm.autodiff.arrays import wrap
from frpm.autodiff.rules import ADNumber, Scalar, pick, select
from frpm.autodiff.tracing.tracer import Tape, Tracer
from frpm.errors import ProblemError

# A read may exceed an axis by this fraction of its length, as a solver exceeds a bound slightly.
RANGE_TOLERANCE = 1e-6
# To learn whether a read is used, its value is changed by this multiple of 1 + |value|.
PERTURBATION = 10.0

# By the number of an axis: its least and greatest point, from the coordinates before it.
Limits = Mapping[int, Callable[..., ModelValue]]

_REALS = (float, int, np.floating, np.integer)
_SCALARS = (*_REALS, ADNumber)


class TableEntries:
    """A fixed, flat array of floats that can be indexed by an int, an array or a traced number.

    A graph holds it in place of a tuple of floats, and hashes it at each use. It is stored as
    bytes, which cache their hash and take a quarter of the memory of a tuple.
    """

    __slots__ = ("_bytes", "array", "floats")

    def __init__(self, numbers: ArrayLike) -> None:
        given = np.asarray(numbers, dtype=float)
        # Adding zero turns -0.0 into 0.0, so that equal tables have equal bytes. It takes a copy.
        has_negative_zero = (np.signbit(given) & (given == 0)).any()
        self._bytes = (given + 0.0 if has_negative_zero else given).tobytes()
        self.array = np.frombuffer(self._bytes)
        self.floats = memoryview(self._bytes).cast("d")  # quicker than NumPy for one entry

    def __hash__(self) -> int:
        return hash(self._bytes)

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and self._bytes == other._bytes

    def __len__(self) -> int:
        return len(self.floats)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.array, dtype=dtype, copy=copy)

    def __reduce__(self) -> tuple[type["TableEntries"], tuple[np.ndarray]]:
        return type(self), (self.array,)

    def __getitem__(self, index: ModelValue) -> ModelValue:
        if isinstance(index, ADNumber):
            return pick(self, index)  # type: ignore[arg-type]
        return self.array[index] if isinstance(index, np.ndarray) else self.floats[index]

    def beside(self, x: ModelValue, index: ModelValue) -> ModelValue:
        """The entry at `index`, as a threshold for x. `Seams` mark it in x's graph."""
        return self[index]

    def run(self, start: ModelValue, count: int) -> Sequence[ModelValue]:
        """The `count` entries from index `start` on."""
        if type(start) is int:
            return self.floats[start : start + count].tolist()
        return [self[start + k] for k in range(count)]

    def count_up_to(self, x: ModelValue) -> ModelValue:
        """How many of the entries, which ascend, are at most x."""
        if isinstance(x, float):
            return bisect_right(self.floats, x)
        if not self.floats:
            return 0
        if isinstance(x, np.ndarray):
            return np.searchsorted(self.array, x, side="right")
        # A bisection of fixed length adds no branch to a trace.
        count: Scalar = 0
        remaining = len(self)
        while remaining > 1:
            half = remaining // 2
            count = select(self.beside(x, count + (half - 1)) <= x, count + half, count)
            remaining -= half
        return select(self.beside(x, count) <= x, count + 1, count)


def choose(condition: ModelValue, if_true: ModelValue, if_false: ModelValue) -> ModelValue:
    """`np.where` for any kind of number. It adds no branch to a trace."""
    if isinstance(condition, np.ndarray):
        return np.where(condition, if_true, if_false)
    return select(condition, if_true, if_false)


def stacked(components: Sequence[ModelValue]) -> np.ndarray:
    """Numbers, or arrays of one shape, as one array with the components along its last axis."""
    return wrap(np.stack([np.asarray(component) for component in components], axis=-1))


class Extent(NamedTuple):
    """The range of one axis, with the names that messages give it and its table."""

    table: str
    axis: str
    lower: float
    upper: float
    is_watched: bool = True  # False if it is meant to be read outside its range

    def excess(self, x: float) -> float:
        """How far x lies outside the range. It is negative inside."""
        return max(self.lower - x, x - self.upper)


class Overrun(NamedTuple):
    """A read at a coordinate x outside an axis's range."""

    table: "Lookup"
    extent: Extent
    x: float
    read: int  # its number among the reads that were watched, from 1
    relative: float  # how far x lies outside, as a fraction of the whole axis's length


@dataclass
class Watch:
    """Counts the reads of tables, and records those that are out of range.

    If `perturbed` is the number of a read, that read's value is changed in `direction`, so that
    the caller can see whether anything uses it.
    """

    perturbed: int | None = None
    direction: float = 1.0
    reads: int = 0
    overruns: list[Overrun] = field(default_factory=list)

    def record(self, table: "Lookup", point: Sequence[float], result: np.ndarray) -> np.ndarray:
        """Record one read, and return the value that its caller should get."""
        self.reads += 1
        for k, (whole, x) in enumerate(zip(table.extents, point)):
            extent = table.extent_at(k, point) if k in table.envelope else whole
            relative = extent.excess(x) / (whole.upper - whole.lower)
            if whole.is_watched and relative > RANGE_TOLERANCE:
                self.overruns.append(Overrun(table, extent, x, self.reads, relative))
        if self.reads == self.perturbed:
            return result + self.direction * PERTURBATION * (1 + abs(result))
        return result


ACTIVE_WATCH: ContextVar[Watch | None] = ContextVar("table_watch", default=None)
# The traces that have read a watched table. Only their models need to be watched. Each has the axis
# and the node of every coordinate that it read, and None for any read that its graph does not show.
TABLE_READS: WeakKeyDictionary[Tape, dict[tuple[Extent, int] | None, None]] = WeakKeyDictionary()


def note_read(tape: Tape, coordinate: tuple[Extent, int] | None = None) -> None:
    TABLE_READS.setdefault(tape, {})[coordinate] = None


@contextmanager
def watching(watch: Watch | None) -> Iterator[None]:
    token = ACTIVE_WATCH.set(watch)
    try:
        yield
    finally:
        ACTIVE_WATCH.reset(token)


@dataclass(frozen=True)
class Lookup:
    """A tabulated formula, called with a coordinate for each axis.

    `formula` takes floats, float arrays of one shape, or traced or dual numbers. It returns one
    value of the same kind, or a tuple of them if `results` is more than 1. The `envelope` narrows
    the ranges of a ragged table's axes.
    """

    formula: Callable[..., ModelValue]
    name: str
    extents: tuple[Extent, ...]
    results: int = 1
    envelope: Limits = field(default_factory=dict)

    @property
    def is_watched(self) -> bool:
        return any(extent.is_watched for extent in self.extents)

    def extent_at(self, axis: int, point: Sequence[float]) -> Extent:
        """The range of one axis within the envelope, at the coordinates before it."""
        (lower, upper), whole = self.envelope[axis](*point[:axis]), self.extents[axis]
        where = ", ".join(f"{each.axis} = {x:.6g}" for each, x in zip(self.extents[:axis], point))
        return Extent(f"the envelope of {whole.table}, at {where}", whole.axis, lower, upper)

    def _note_reads(self, point: Sequence[ModelValue]) -> None:
        """Show a trace each coordinate, and how far it is inside each side of the envelope."""
        reads = list(zip(self.extents, point))
        for k, limits in self.envelope.items():
            (lower, upper), whole = limits(*point[:k]), self.extents[k]
            inside = whole._replace(lower=0.0, upper=whole.upper - whole.lower)
            reads += [(inside, point[k] - lower), (inside, upper - point[k])]
        for extent, x in reads:
            if isinstance(x, Tracer):
                note_read(x.tape, (extent, x.node))

    def vector(self, point: Sequence[ModelValue]) -> np.ndarray:
        """The results as one array, along its last axis."""
        return stacked(self(point) if self.results > 1 else [self(point)])

    def __call__(self, point: Sequence[ModelValue]) -> ModelValue:
        for x in point:  # plain numbers are the usual case, and a loop is quicker than all()
            if not isinstance(x, _REALS):
                break
        else:
            return self._at_floats([float(x) for x in point])
        if all(isinstance(x, _SCALARS) for x in point):
            point = [x if isinstance(x, ADNumber) else float(x) for x in point]
            if self.is_watched and any(isinstance(x, Tracer) for x in point):
                self._note_reads(point)
            return self.formula(*point)
        return self._at_arrays(self._broadcast(point))

    def _at_floats(self, point: list[float]) -> ModelValue:
        result, watch = self.formula(*point), ACTIVE_WATCH.get()
        if watch is not None and self.is_watched:
            result = watch.record(self, point, np.array(result))
        # NumPy's floats, like a model's other numbers, give inf or NaN where Python's would raise.
        return np.float64(result) if self.results == 1 else tuple(map(np.float64, result))

    def _broadcast(self, point: Sequence[object]) -> Sequence[np.ndarray]:
        arrays, table = [np.asarray(x) for x in point], self.extents[0].table
        for extent, x, array in zip(self.extents, point, arrays):
            if array.dtype.kind not in "fiub" and not all(
                isinstance(item, _SCALARS) for item in array.flat
            ):
                raise ProblemError(f"{table} takes real numbers for {extent.axis}, not {x!r}")
        try:
            return np.broadcast_arrays(*arrays)
        except ValueError:
            shapes = " and ".join(str(array.shape) for array in arrays)
            raise ProblemError(
                f"{table} is read at arrays of the shapes {shapes}, which do not broadcast"
            ) from None

    @np.errstate(all="ignore")
    def _at_arrays(self, arrays: Sequence[np.ndarray]) -> ModelValue:
        has_ad_numbers = any(array.dtype == object for array in arrays)
        if not has_ad_numbers and ACTIVE_WATCH.get() is None:
            return self.formula(*[array.astype(float) for array in arrays])
        found = np.frompyfunc(lambda *point: self(point), len(arrays), self.results)(*arrays)
        finish: Callable[..., ModelValue] = wrap if has_ad_numbers else np.float64
        return finish(found) if self.results == 1 else tuple(map(finish, found))
