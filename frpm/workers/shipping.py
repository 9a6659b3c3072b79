"""Pickle a job for a process that has frpm, but none of the user's attributes files.

The user's modules are pickled by value, with their code. Installed libraries go by name.
"""

import csv
import functools
import io
import os
import site
import sys
import sysconfig
from collections.abc import Callable
from importlib.metadata import distributions
from pathlib import Path
from types import ModuleType

import cloudpickle

from frpm.errors import ProblemError
from frpm.workers.pool import Job, reason_for

_MEMOIZED = type(functools.cache(abs))


def _installed_places() -> tuple[str, ...]:
    """The folders and files that hold libraries, each with a separator at its end.

    Libraries may be anywhere on the import path, as on an HPC system that lists them in PYTHONPATH.
    In a folder that may hold the user's code too, they are what an installer's RECORD file lists.
    A project that is installed as editable has no such entry, and so stays the user's.
    """
    places = {*site.getsitepackages(), site.getusersitepackages(), sysconfig.get_path("stdlib")}
    places.add(str(Path(__file__).parents[1]))
    for folder in set(map(os.path.abspath, sys.path)) - places:
        if os.path.basename(folder) in ("site-packages", "dist-packages"):
            places.add(folder)
            continue
        for distribution in distributions(path=[folder]):
            rows = csv.reader((distribution.read_text("RECORD") or "").splitlines())
            places |= {os.path.join(folder, row[0].partition("/")[0]) for row in rows if row}
    return tuple(os.path.join(place, "") for place in places)


def _users_modules() -> dict[str, ModuleType]:
    """The imported modules that are Python source and are not installed, by name."""
    installed = _installed_places()
    found = {}
    for name, module in list(sys.modules.items()):
        attributes = vars(module) if type(module) is ModuleType else {}
        # A folder with no __init__.py is a package too.
        place = attributes.get("__file__") or next(iter(attributes.get("__path__") or ()), None)
        is_source = isinstance(place, str) and not place.endswith((".so", ".pyd"))
        is_usable = is_source and attributes.get("__name__") == name and name != "__main__"
        if is_usable and not os.path.join(os.path.abspath(str(place)), "").startswith(installed):
            found[name] = module
    return found


def _memoized(function: Callable[..., object], maxsize: int | None, typed: bool) -> object:
    return functools.lru_cache(maxsize, typed)(function)


class _Pickler(cloudpickle.Pickler):
    """Sends the user's memoized functions by value too. Their names mean nothing to a worker."""

    def reducer_override(self, value: object) -> object:
        by_value = {"__main__", *cloudpickle.list_registry_pickle_by_value()}
        if isinstance(value, _MEMOIZED) and value.__module__ in by_value:
            cache = value.cache_parameters()
            return _memoized, (value.__wrapped__, cache["maxsize"], cache["typed"])
        return super().reducer_override(value)


def _pickled(job: Job, by_value: dict[str, ModuleType]) -> bytes:
    registered = cloudpickle.list_registry_pickle_by_value()
    added = [module for name, module in by_value.items() if name not in registered]
    for module in added:
        cloudpickle.register_pickle_by_value(module)
    try:
        _Pickler(stream := io.BytesIO()).dump(job)
        return stream.getvalue()
    finally:
        for module in added:
            cloudpickle.unregister_pickle_by_value(module)


def ship(job: Job) -> bytes:
    """The pickled job, with the user's modules inside it.

    If those cannot be pickled, the ones that a worker could import go by name.
    """
    modules = _users_modules()
    try:
        return _pickled(job, modules)
    except Exception:  # a module holds a C library or an open file, which a worker must load itself
        pass
    try:
        return _pickled(job, {n: m for n, m in modules.items() if m.__spec__ is None})
    except Exception as error:
        raise ProblemError(
            f"the problem cannot be sent to the workers: {reason_for(error)}. Move that object "
            "into a module that they can import"
        ) from None
