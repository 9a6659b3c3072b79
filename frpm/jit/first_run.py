"""A second process, which shares the compiling of the solver's loops after an installation.

Numba compiles on one core. So when a loop is missing from the cache, a helper starts on the same
loops from the last, and saves each to the cache. This process goes on from the first, and finds the
rest there once the two have met. It never waits for the helper, which may fail or be absent.
"""

import atexit
import os
import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib import import_module

# These import the loops of a solve by collocation, in the order in which that solve needs them.
MODULES = "frpm.api.prepared", "frpm.jacobian.assembler", "frpm.autodiff.emit"

# In the helper, for each loop: a function that compiles it, and tells whether it had to.
postponed: list[Callable[[], bool]] | None = None


@cache
def start_helper() -> None:
    """Start it, once, if there is a core for it and a Python to run it."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    is_python = os.path.basename(sys.executable or "").lower().startswith("python")
    if postponed is not None or (cores or 1) < 2 or not is_python:
        return
    command = [
        sys.executable,
        "-P",
        "-c",
        f"from {__name__} import compile_from_the_last as f; f()",
    ]
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(map(str, sys.path))}
    with suppress(OSError):
        quiet = subprocess.DEVNULL
        helper = subprocess.Popen(command, env=environment, stdin=quiet, stdout=quiet, stderr=quiet)
        atexit.register(helper.wait)
        atexit.register(helper.kill)  # the last to be registered runs first


def compile_from_the_last() -> None:
    """The helper's work. It ends at the first loop that the other process has compiled."""
    global postponed
    postponed = []
    for module in MODULES:
        import_module(module)
    for compile_loop in reversed(postponed):
        if not compile_loop():
            break
