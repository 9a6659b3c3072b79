"""Read the mesh that a user asks for, and refuse one that is too large before it is built."""

from collections.abc import Mapping
from functools import lru_cache
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from frpm.arguments import as_floats, by_phase, whole_number
from frpm.errors import ProblemError
from frpm.model.numeric_phase import NumericPhase
from frpm.model.numeric_problem import NumericProblem
from frpm.solution.grid import Mesh
from frpm.solution.radau import radau_grid
from frpm.strategy.options import ByPhase, Fractions, Nodes

MAX_NODES_IN_A_SEGMENT = 1000  # a dense factorization, if it is needed, costs the cube of this
MAX_NODES = 200_000  # in all phases: about 4 GB for the Shuttle
MAX_BLOCK_ENTRIES = 250_000_000  # in the segments' dense blocks: 2 GB of doubles
SHORTEST_SEGMENT = 1e-10  # as a fraction of the phase; rounding would merge the nodes of less


def block_entries(phase: NumericPhase, degrees: ArrayLike) -> float:
    """The entries in the dense blocks of segments of these degrees."""
    return float((np.asarray(degrees, dtype=float) ** 2).sum()) * phase.layout.size**2


def read_mesh(
    numeric: NumericProblem,
    nodes: ByPhase[Nodes],
    segments: ByPhase[Fractions] | None,
    flipped: bool,
) -> Mesh:
    """The mesh that the options `nodes` and `segments` describe."""
    names = [phase.name for phase in numeric.phases]
    counts = by_phase(nodes, "nodes", names)
    for name, count in zip(names, counts):
        if count is None and isinstance(nodes, Mapping):
            raise ProblemError(f"nodes has no entry for phase {name!r}")
    pairs = zip(counts, by_phase(segments, "segments", names))
    shapes = [_read(*pair, phase.place) for pair, phase in zip(pairs, numeric.phases)]
    _check_total(sum(sum(degrees) for _, degrees in shapes))
    entries = sum(block_entries(p, degrees) for p, (_, degrees) in zip(numeric.phases, shapes))
    if entries > MAX_BLOCK_ENTRIES:
        raise ProblemError(
            f"this mesh is too large for so many variables: (nodes * variables)^2, summed over "
            f"the segments, is {entries:.3g} and the limit is {MAX_BLOCK_ENTRIES:.3g}. Use fewer "
            "nodes in a segment"
        )
    return tuple(
        _grid(tuple(breaks.tolist()), tuple(degrees), flipped) for breaks, degrees in shapes
    )


# A grid keeps its weights and its interpolation matrices, which serve any problem.
_grid = lru_cache(maxsize=8)(radau_grid)


def _degree(value: object, label: str) -> int:
    try:
        return whole_number(value, label, 1, MAX_NODES_IN_A_SEGMENT)
    except ProblemError as error:
        advice = ", the limit for one segment. For more nodes, give segments too"
        is_too_many = isinstance(value, Integral) and int(value) > MAX_NODES_IN_A_SEGMENT
        raise ProblemError(f"{error}{advice * is_too_many}") from None


def _check_total(count: int) -> None:
    if count > MAX_NODES:
        raise ProblemError(f"this mesh has {count} nodes; the limit is {MAX_NODES}")


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple | range) or np.ndim(value) > 0


def _read(nodes: Any, segments: Any, place: str) -> tuple[np.ndarray, list[int]]:
    """One phase's breaks and degrees."""
    given = nodes if _is_list(nodes) else [nodes]
    if not 1 <= len(given) <= MAX_NODES:
        raise ProblemError(f"nodes{place} lists {len(given)} segments; give 1 to {MAX_NODES}")
    degrees = [_degree(n, f"nodes{place}") for n in given]
    if _is_list(segments):
        breaks = _read_breaks(segments, f"segments{place}")
    else:
        count = len(degrees) if segments is None else segments
        breaks = np.linspace(0, 1, whole_number(count, f"segments{place}", 1, MAX_NODES) + 1)
    if not _is_list(nodes):
        return breaks, degrees * (len(breaks) - 1)
    if len(degrees) != len(breaks) - 1:
        raise ProblemError(
            f"nodes{place} lists {len(degrees)} degrees for {len(breaks) - 1} segments"
        )
    return breaks, degrees


def _read_breaks(segments: Any, label: str) -> np.ndarray:
    breaks = as_floats(segments, label)
    if breaks.ndim != 1 or not ((breaks >= 0) & (breaks <= 1)).all():
        raise ProblemError(
            f"{label} is {segments!r}; give a count, or the breaks as fractions of the phase, "
            "from 0 to 1"
        )
    breaks = np.r_[[0.0] * (0 not in breaks), breaks, [1.0] * (1 not in breaks)]
    if (np.diff(breaks) < SHORTEST_SEGMENT).any():
        raise ProblemError(f"{label} is {segments!r}; the breaks must increase")
    return breaks
