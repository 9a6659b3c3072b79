"""Copies of a model and its helpers in which NumPy and `math` are bound to stand-ins.

Nothing is patched: the user's functions, objects and modules, and NumPy itself, stay as they are.
"""

import builtins
import copy
import enum
import sys
from collections.abc import Iterator
from functools import partial
from types import CellType, CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

from frpm.jacobian.standins import BUILTINS, stand_in, writable

LIBRARIES = sys.stdlib_module_names | {"numpy", "scipy", "numba", "pandas", "matplotlib", "frpm"}
LARGEST_COPIED_COLLECTION = 200


def is_users(module: str | None) -> bool:
    """Whether the module of this name holds a model, and not a library."""
    name = module or "__main__"
    return name.startswith("frpm.problems") or name.partition(".")[0] not in LIBRARIES


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)


class _ModuleStandIn:
    def __init__(self, module: ModuleType, rebinder: "Rebinder") -> None:
        self.__module, self.__rebinder = module, rebinder

    def __getattr__(self, name: str) -> Any:
        return self.__rebinder.rebind(getattr(self.__module, name))


class Rebinder:
    """Copies each thing once, so that recursion and shared helpers keep their shape."""

    def __init__(self) -> None:
        self._copies: dict[int, tuple[Any, Any]] = {}
        self._builtins = {**vars(builtins), **BUILTINS, "__import__": self._import}

    def _import(self, *args: Any, **kwargs: Any) -> Any:
        return self.rebind(builtins.__import__(*args, **kwargs))

    def _remember(self, original: Any, duplicate: Any) -> Any:
        # Holding the original keeps its id from being used again.
        self._copies[id(original)] = (original, duplicate)
        return duplicate

    def rebind(self, value: Any) -> Any:
        if value is None or isinstance(value, int | float | str | enum.Enum):
            return value
        if id(value) not in self._copies:
            self._remember(value, value)
            self._remember(value, self._copy(value))
        return self._copies[id(value)][1]

    def _copy(self, value: Any) -> Any:
        if isinstance(value, ModuleType):
            served = value.__name__.partition(".")[0] in ("numpy", "math")
            return _ModuleStandIn(value, self) if served or is_users(value.__name__) else value
        if isinstance(value, MethodType):
            if not is_users(value.__func__.__module__):
                return value
            return MethodType(self.rebind(value.__func__), self.rebind(value.__self__))
        if (replacement := stand_in(value)) is not None:
            return replacement
        if isinstance(value, FunctionType):
            return self._function(value) if is_users(value.__globals__.get("__name__")) else value
        if isinstance(value, partial):
            return partial(*self.rebind((value.func, *value.args)), **self.rebind(value.keywords))
        if isinstance(value, staticmethod | classmethod):
            return type(value)(self.rebind(value.__func__))
        if isinstance(value, property):
            return property(self.rebind(value.fget), value.fset)
        if isinstance(value, type):
            return self._class(value) if is_users(value.__module__) else value
        if type(value) in (list, tuple, dict):
            return self._collection(value)
        if is_users(type(value).__module__) or type(value) is SimpleNamespace:
            return self._instance(value)
        if type(value).__module__.partition(".")[0] in ("numba", "functools"):
            # A compiled or memoized helper is traced through the function that it wraps.
            return self.rebind(getattr(value, "__wrapped__", value))
        return writable(value)

    def _function(self, function: FunctionType) -> FunctionType:
        namespace = {**function.__globals__, "__builtins__": self._builtins}
        cells = function.__closure__ or ()
        closure = tuple(self._copies.setdefault(id(c), (c, CellType()))[1] for c in cells)
        duplicate = FunctionType(function.__code__, namespace, function.__name__, None, closure)
        self._remember(function, duplicate)
        duplicate.__dict__.update(function.__dict__)
        duplicate.__defaults__ = self.rebind(function.__defaults__)
        duplicate.__kwdefaults__ = self.rebind(function.__kwdefaults__)
        for name in set(_names_in(function.__code__)) & function.__globals__.keys():
            namespace[name] = self.rebind(function.__globals__[name])
        for name, cell, new_cell in zip(function.__code__.co_freevars, cells, closure):
            if cell != CellType():
                kept = name == "__class__"  # super() must go on from the original class
                new_cell.cell_contents = (
                    cell.cell_contents if kept else self.rebind(cell.cell_contents)
                )
        return duplicate

    def _collection(self, collection: Any) -> Any:
        if len(collection) > LARGEST_COPIED_COLLECTION:
            return collection
        is_dict = isinstance(collection, dict)
        items = list(collection.values() if is_dict else collection)
        copies = [self.rebind(item) for item in items]
        if all(new is old for new, old in zip(copies, items)):
            return collection
        return dict(zip(collection, copies)) if is_dict else type(collection)(copies)

    def _class(self, original: type) -> type:
        """A subclass whose methods are copies."""
        if type(original) is not type and type(original).__module__ != "abc":
            return original
        if issubclass(original, BaseException):
            return original
        members = {
            name: member
            for base in reversed(original.__mro__)
            if is_users(base.__module__)
            for name, member in vars(base).items()
            if not name.startswith("__") or name in ("__call__", "__init__", "__post_init__")
        }
        metaclass: Any = type(original)
        try:
            subclass = self._remember(original, metaclass(original.__name__, (original,), {}))
        except TypeError:  # an extension type that takes no subclass
            return original
        for name, member in members.items():
            if self.rebind(member) is not member:
                setattr(subclass, name, self.rebind(member))
        return subclass

    def _instance(self, instance: Any) -> Any:
        if not hasattr(instance, "__dict__"):
            return instance
        try:
            duplicate = copy.copy(instance)
            if duplicate is instance:
                return instance
            if type(instance) is not SimpleNamespace:
                object.__setattr__(duplicate, "__class__", self.rebind(type(instance)))
        except Exception:  # whatever cannot be copied is traced as it is
            return instance
        self._remember(instance, duplicate)
        vars(duplicate).update({name: self.rebind(v) for name, v in vars(instance).items()})
        return duplicate
