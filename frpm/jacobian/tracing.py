"""Record a function as a graph: run it once on each path through its branches, and merge."""

import dis
import linecache
import math
import traceback
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from frpm.jacobian.rebinding import Rebinder, is_users
from frpm.jacobian.rules import TracingError
from frpm.jacobian.tracer import Tape

MOST_PATHS = 512


class TracingWarning(UserWarning):
    """A function could not be traced, so it is differenced in Python: slower, and not exact."""


class Untraceable(Exception):
    """Why a function has no graph, with the line at which tracing stopped."""


@dataclass(frozen=True)
class Trace:
    """The nodes of a function's results. They are NaN on any path that raises."""

    nodes: list[int]
    may_raise: bool


def trace(tape: Tape, function: Any, call: Callable[[Any], Sequence[Any]]) -> Trace:
    """Trace `call(function)`, which passes tracing numbers and returns the results, flat."""
    failures = []
    # The function as it stands comes second: it can still pass plain arrays to a library.
    for prepare in (Rebinder().rebind, lambda same: same):
        try:
            with np.errstate(all="ignore"):
                return _Explorer(tape, prepare(function), call).explore()
        except Exception as failure:  # any use that a tracing number cannot serve
            failures.append(failure)
    raise Untraceable(_describe(failures[0], function)) from failures[0]


class _Explorer:
    def __init__(self, tape: Tape, function: Any, call: Callable[[Any], Sequence[Any]]) -> None:
        self.tape, self.function, self.call = tape, function, call
        self.paths = 0
        self.raised: Exception | None = None

    def explore(self) -> Trace:
        nodes = self._merge_from([])
        if nodes is None:
            assert self.raised is not None
            raise self.raised
        return Trace(nodes, self.raised is not None)

    def _merge_from(self, forced: list[bool]) -> list[int] | None:
        """The results of all paths that begin with these outcomes; None if they all raise."""
        self.paths += 1
        if self.paths > MOST_PATHS:
            raise TracingError(f"its branches make more than {MOST_PATHS} paths")
        taken = self.tape.start_path(forced)
        results = self._run()
        conditions, outcomes = list(taken), list(taken.values())
        for k in reversed(range(len(forced), len(conditions))):
            otherwise = self._merge_from([*outcomes[:k], False])
            if results is None and otherwise is None:
                continue
            undefined = [self.tape.literal(math.nan)] * len(results or otherwise or ())
            pairs = zip(results or undefined, otherwise or undefined, strict=True)
            results = [self.tape.apply("select", conditions[k], *pair) for pair in pairs]
        return results

    def _run(self) -> list[int] | None:
        try:
            return [self.tape.node_of(value) for value in self.call(self.function)]
        except Exception as error:
            if not _is_the_functions_own(error):
                raise
            self.raised = error
            return None


def _is_the_functions_own(error: Exception) -> bool:
    """Whether plain numbers on this path would have raised the error too."""
    last = error.__traceback__
    assert last is not None
    while last.tb_next is not None:
        last = last.tb_next
    if error.__context__ is not None or not is_users(last.tb_frame.f_globals.get("__name__")):
        return False
    instruction = dis.opname[last.tb_frame.f_code.co_code[last.tb_lasti]]
    return instruction == "RAISE_VARARGS" or isinstance(error, UnboundLocalError)


def _describe(error: Exception, function: Any) -> str:
    cause = str(error.__cause__ or error).partition("\n")[0]
    places = [
        (frame.f_code.co_filename, line)
        for frame, line in traceback.walk_tb(error.__traceback__)
        if is_users(frame.f_globals.get("__name__"))
    ]
    # The user's own line says more than one inside an installed package.
    places = [place for place in places if "site-packages" not in place[0]] or places
    function = function[0] if isinstance(function, tuple) else function
    if not places and hasattr(function, "__code__"):
        places = [(function.__code__.co_filename, function.__code__.co_firstlineno)]
    if not places:
        return cause
    filename, line = places[-1]
    source = linecache.getline(filename, line).strip()
    return f"{filename}, line {line}" + (f", `{source}`" if source else "") + f": {cause}"
