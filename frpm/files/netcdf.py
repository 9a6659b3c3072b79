"""Make a saved file a netCDF-4 file too, so that xarray opens it. frpm reads none of this back.

netCDF needs a named dimension for every axis of every dataset: an HDF5 "dimension scale" in the
dataset's group, or in one above it. The scales stay out of groups such as "state", where a reader
takes every entry for one of the user's quantities. xarray opens one group at a time, so the states,
controls and outputs are also copied into each phase's group, and into the root.
"""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence

import h5py
import numpy as np

from frpm.files.description import Tree
from frpm.files.hdf5 import COPY, add_array, key_of
from frpm.solution.data import SolutionData

# A quantity's name, its kind, its unit, and its value for each member of a family.
OverviewColumn = tuple[str, str, str, np.ndarray]

_COPIED = ("state", "control", "output")
_NOT_ALONG_TIME = ("limits", "mesh", "multiplier", "constraint")
_MESH_DIMENSIONS = {"breaks": "break", "degrees": "segment"}
# The name by which netCDF marks a scale that has a length but no coordinates.
_WITHOUT_VALUES = "This is a netCDF dimension but not a netCDF variable.{:10d}"
# xarray turns numbers in these units into time spans, and those "since" anything into dates.
_SYMBOLS = {
    "days": "d", "hours": "h", "minutes": "min", "seconds": "s",
    "milliseconds": "ms", "microseconds": "us", "nanoseconds": "ns",
}  # fmt: skip


class _Dimensions:
    """Makes the dimensions of one result, under names that none of its quantities has."""

    def __init__(self, root: h5py.Group, taken: Iterable[str]) -> None:
        self._root, self._taken = root, set(taken)
        self._scales: dict[tuple[str, str], h5py.Dataset] = {}
        self.reserved = {"time", "t"}  # the names that a copy may not take

    def scale(self, name: str, size: int, group: h5py.Group | None = None) -> h5py.Dataset:
        """A dimension with no coordinates, made on first use. By default it lies in the root."""
        group = self._root if group is None else group
        if (group.name, name) not in self._scales:
            self.reserved.add(key := _unused(name, self._taken))
            scale = self._scales[group.name, name] = group.create_dataset(key, (size,), "f4")
            scale.make_scale(_WITHOUT_VALUES.format(size))
        return self._scales[group.name, name]

    def attach(self, dataset: h5py.Dataset, first: h5py.Dataset | None = None) -> None:
        """Give the first axis the scale `first`, if there is one. Other axes count components."""
        leading = int(first is not None)
        for axis, size in enumerate(dataset.shape):
            # xarray warns of an array that has one dimension twice, as a square matrix would.
            name = f"component_{size}" if axis == leading else f"axis{axis - leading}_{size}"
            dataset.dims[axis].attach_scale(first if axis < leading else self.scale(name, size))

    def add_copy(
        self,
        group: h5py.Group,
        name: str,
        values: np.ndarray,
        kind: str,
        unit: str,
        first: h5py.Dataset,
    ) -> h5py.Dataset:
        """Add a quantity to a group as a netCDF variable, whose first axis is `first`."""
        dataset = add_array(group, _unused(key_of(name), group, self.reserved), np.asarray(values))
        dataset.attrs.update({COPY: kind, "long_name": name})
        _set_units(dataset, unit)
        self.attach(dataset, first)
        return dataset


def annotate(root: h5py.Group, arrays: Tree, solution: SolutionData) -> None:
    """Add dimensions, units and copies to `root`, which holds the solution's `arrays`."""
    dimensions = _Dimensions(root, _keys(arrays))
    # Each phase has one key "time". Any more are the user's, and then the dimension is "t".
    time_is_taken = sum(key == "time" for key in _keys(arrays)) > len(arrays["phases"])
    time_key, time_unit = "t" if time_is_taken else "time", solution.record.time_unit

    phases = [(root["phases"][key_of(name)], tree) for name, tree in arrays["phases"].items()]
    times = [_annotate_phase(dimensions, *phase, time_key, time_unit) for phase in phases]
    for kind, tree in arrays.items():
        if kind not in ("phases", "sensitivity", "measurement"):
            for _, dataset in _datasets(root, {kind: tree}):
                _set_units(dataset, dataset.attrs.get("unit", ""))
                first = dimensions.scale("iterate", len(dataset)) if kind == "iterates" else None
                dimensions.attach(dataset, first)

    for name, tree in arrays.get("measurement", {}).items():
        group = root["measurement"][key_of(name)]
        for _, dataset in _datasets(group, tree):
            dimensions.attach(dataset, dimensions.scale("sample", len(dataset), group))

    joined = _add_joined_phases(dimensions, root, solution, time_key)
    for name, tree in arrays.get("sensitivity", {}).items():
        for kind, entry in tree.items():
            first = joined if kind in (*_COPIED, "costate", "point_time") else None
            for _, dataset in _datasets(root["sensitivity"][key_of(name)], {kind: entry}):
                dimensions.attach(dataset, first)

    # These copies come last, when the name of every dimension is known.
    for (group, tree), time in zip(phases, times):
        for kind in _COPIED:
            for name, values in tree[kind].items():
                dimensions.add_copy(group, name, values, kind, solution.unit.get(name, ""), time)


def _annotate_phase(
    dimensions: _Dimensions, group: h5py.Group, tree: Tree, time_key: str, time_unit: str
) -> h5py.Dataset:
    """Give dimensions and units to a phase's datasets, and return the scale of its time."""
    _set_units(group["time"], time_unit)
    time = group["time"] if time_key == "time" else _add_time(group, tree["time"], time_unit, "t")
    time.make_scale(time_key)
    for kind, entry in tree.items():
        for name, dataset in _datasets(group, {kind: entry}):
            if dataset == time:
                continue
            _set_units(dataset, dataset.attrs.get("unit", ""))
            first = None
            if kind == "mesh":
                own = _MESH_DIMENSIONS.get(name)
                first = dimensions.scale(own, len(dataset), group["mesh"]) if own else time
            elif kind == "limits":
                first = dimensions.scale("side", 2)
            elif kind not in _NOT_ALONG_TIME and dataset.shape[:1] == time.shape:
                first = time
            dimensions.attach(dataset, first)
    return time


def _add_joined_phases(
    dimensions: _Dimensions, root: h5py.Group, solution: SolutionData, time_key: str
) -> h5py.Dataset:
    """Copy the whole trajectory into the root, and return the scale that it runs along.

    The root is all that `xarray.open_dataset(path)` sees.
    """
    first = time = _add_time(root, solution.time, solution.record.time_unit, time_key)
    coordinates, phases = "", solution.trajectory.phases
    if len(phases) == 1:
        time.make_scale(time_key)
    else:
        # In a tree of groups, a dimension "time" here would have to match each phase's own.
        first = dimensions.scale("point", len(solution.time))
        names = [phase.name for phase in phases for _ in phase.grid.fractions]
        dimensions.reserved.add("phase")
        phase_names = root.create_dataset("phase", data=names, dtype=h5py.string_dtype())
        coordinates = f"{time_key} phase"
        for dataset in (time, phase_names):
            dimensions.attach(dataset, first)
    for kind in _COPIED:
        for name, values in getattr(solution, kind).items():
            copy = dimensions.add_copy(root, name, values, kind, solution.unit.get(name, ""), first)
            if coordinates:
                copy.attrs["coordinates"] = coordinates
    return first


def add_overview(
    root: h5py.Group, columns: Sequence[OverviewColumn], members: Sequence[Tree]
) -> None:
    """Add a family's values along the dimension "member", which the members' groups inherit."""
    dimensions = _Dimensions(root, (key for arrays in members for key in _keys(arrays)))
    for name, kind, unit, values in columns:
        dimensions.add_copy(root, name, values, kind, unit, dimensions.scale("member", len(values)))


def _add_time(group: h5py.Group, times: np.ndarray, unit: str, key: str) -> h5py.Dataset:
    dataset = add_array(group, key, times)
    dataset.attrs[COPY] = "time"
    _set_units(dataset, unit)
    return dataset


def _set_units(dataset: h5py.Dataset, unit: str) -> None:
    if unit:
        dataset.attrs["units"] = _SYMBOLS.get(unit, unit).replace("since", "after")


def _unused(key: str, *taken: Collection[str]) -> str:
    """The key, with as many underscores after it as make it new."""
    while any(key in keys for keys in taken):
        key += "_"
    return key


def _keys(tree: Tree) -> Iterator[str]:
    """The keys at every depth."""
    for name, entry in tree.items():
        yield key_of(name)
        if isinstance(entry, Mapping):
            yield from _keys(entry)


def _datasets(group: h5py.Group, tree: Tree) -> Iterator[tuple[str, h5py.Dataset]]:
    """The name and the dataset of each array of a tree that `group` holds."""
    for name, entry in tree.items():
        if isinstance(entry, Mapping):
            yield from _datasets(group[key_of(name)], entry)
        else:
            yield name, group[key_of(name)]
