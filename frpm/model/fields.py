"""The `x`, `u` and `p` that a model receives: named fields over a flat array."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import DTypeLike

from frpm.arguments import ModelValue
from frpm.errors import ProblemError, unknown_name
from frpm.model.units import component_name

Shape = tuple[int, ...]
_DICT_METHODS = ("get", "keys", "values", "items")


class UnknownField(ProblemError, AttributeError):
    """A name that `x`, `u` or `p` lacks. It is an AttributeError so that `hasattr` works."""


@contextmanager
def explaining_unknown_fields(label: str, kinds: Mapping[str, str]) -> Iterator[None]:
    """Add to an `UnknownField` error the function that raised it, and what the name stands for.

    `kinds` describes each of the problem's names, as in "a control".
    """
    try:
        yield
    except UnknownField as error:
        kind = kinds.get(error.name or "")
        error.args = (f"{label}: {error}" + (f". {error.name!r} is {kind}" if kind else ""),)
        raise


class Layout:
    """The slice of each named value in a flat array. `kind` names the values in messages."""

    def __init__(self, shapes: Mapping[str, Shape], kind: str) -> None:
        self.shapes, self.kind = dict(shapes), kind
        self.slices: dict[str, slice] = {}
        self.size = 0
        for name, shape in shapes.items():
            self.slices[name] = slice(self.size, end := self.size + math.prod(shape))
            self.size = end
        # Along the last axis: a scalar's entry, or else the slice of a vector or a matrix.
        self._places = {n: part if shapes[n] else part.start for n, part in self.slices.items()}
        self._all_scalars = not any(shapes.values())
        self._matrices = [name for name, shape in shapes.items() if len(shape) > 1]

    def split(self, flat: np.ndarray) -> dict[str, ModelValue]:
        """Split an array of shape (..., size) into a view of shape (..., *shape) for each name."""
        if flat.ndim == 1 and self._all_scalars:  # as for most calls of a model
            return dict(zip(self.shapes, flat))
        if flat.ndim == 1:
            found = {name: flat[place] for name, place in self._places.items()}
        else:
            found = {name: flat[..., place] for name, place in self._places.items()}
        for name in self._matrices:
            found[name] = found[name].reshape(flat.shape[:-1] + self.shapes[name])
        return found


def component_names(layout: Layout, suffix: str = "") -> list[str]:
    """The name of each scalar in a layout, as "h" or "r[0]". `suffix` goes before the index."""
    return [
        component_name(name + suffix, shape, k)
        for name, shape in layout.shapes.items()
        for k in range(math.prod(shape))
    ]


def _unwrapped(value: Any) -> Any:
    """An argument of a NumPy function, with each `Fields` in it replaced by its flat array."""
    if type(value) in (list, tuple):
        return type(value)(map(_unwrapped, value))
    return value._flat if isinstance(value, Fields) else value


class Fields(NDArrayOperatorsMixin):
    """The type of the `x`, `u`, `p`, `start` and `end` that frpm passes to a model's functions.

    Read a field as `x.name` or `x["name"]`, and test for one with `"name" in x`. The whole also
    acts as a flat NumPy array of all fields, in their declared order: `x[:3]`, `A @ x`. A field
    hides an array attribute of the same name, so `u.T` is a control named T.

    Attributes:
        <name>: One for each declared name: a number, or an array if it was declared with a
            `size`. `start` and `end` hold the states, the controls and `t`.

    Example:
        >>> import frpm
        >>> def dynamics(t: float, x: frpm.Fields, u: frpm.Fields, p: frpm.Fields):
        ...     height, speed = x
        ...     return {"h": speed, "v": -p.g}
        >>> fall = frpm.Problem(
        ...     states={"h": frpm.State(initial=10), "v": frpm.State(initial=0)},
        ...     parameters={"g": 9.8},
        ...     final_time=1,
        ...     dynamics=dynamics,
        ... )
        >>> round(frpm.solve(fall, nodes=3).final_state["h"], 4)
        5.1
    """

    def __init__(self, layout: Layout, flat: np.ndarray) -> None:
        self.__dict__ = layout.split(flat)
        self._layout, self._flat = layout, flat

    def _unknown(self, name: str, remark: str = "") -> UnknownField:
        error = UnknownField(remark + unknown_name(name, self._layout.kind, self._layout.shapes))
        error.name = name
        return error

    def __getattr__(self, name: str) -> ModelValue:
        if name.startswith("_"):
            raise AttributeError(name)
        # On a single value, T is more likely an undeclared thrust or temperature than a transpose.
        if hasattr(self._flat, name) and (name != "T" or self._flat.size > 1):
            return getattr(self._flat, name)
        remark = (
            f"x, u and p are not dicts, and have no .{name}(). Write p.name or p['name'], or test "
            "with 'name' in p. Also, "
        )
        raise self._unknown(name, remark * (name in _DICT_METHODS))

    def __getitem__(self, key: Any) -> ModelValue:
        if not isinstance(key, str):
            return self._flat[key]
        if key not in self._layout.shapes:
            raise self._unknown(key)
        return self.__dict__[key]

    def __iter__(self) -> Iterator[ModelValue]:
        return iter(self._flat)

    def __contains__(self, key: object) -> bool:
        return key in (self._layout.shapes if isinstance(key, str) else self._flat)

    def __len__(self) -> int:
        return len(self._flat)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self._flat, dtype=dtype, copy=copy)

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *inputs: object, **options: object
    ) -> ModelValue:
        options = {key: _unwrapped(value) for key, value in options.items()}
        return getattr(ufunc, method)(*_unwrapped(inputs), **options)

    def __array_function__(
        self,
        function: Callable[..., object],
        types: object,
        args: tuple[object, ...],
        kwargs: Mapping[str, object],
    ) -> ModelValue:
        return function(
            *_unwrapped(args), **{key: _unwrapped(value) for key, value in kwargs.items()}
        )

    def __repr__(self) -> str:
        return "(" + ", ".join(f"{name}={self[name]}" for name in self._layout.shapes) + ")"
