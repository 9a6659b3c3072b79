"""Mark the calls of a function on plain floats whose results must match its graph.

A function that frpm traces is also called on floats: to check its graph, to verify a solution, or
for finite differences. `find_root` and `Solution.at` must then do just what their traced forms do,
and neither can tell from a float that it is inside such a function. So the caller says so.
"""

from collections import deque
from contextvars import ContextVar

from frpm.autodiff.rules import TRACING_ERRORS

_CURRENT: ContextVar["PlainCall | None"] = ContextVar("plain_call", default=None)


class PlainCall:
    """A `with` block in which a function that frpm differentiates is called.

    Attributes:
        is_model: Whether it is a model's function, whose reads outside a range are reported later.
        failures: Why the latest root was not found, if any was not. Nested blocks share it.
    """

    __slots__ = ("_token", "failures", "is_model")

    def __init__(self, is_model: bool = True) -> None:
        outer = _CURRENT.get()
        self.is_model: bool = is_model or (outer is not None and outer.is_model)
        self.failures: deque[str] = deque(maxlen=1) if outer is None else outer.failures

    def __enter__(self) -> "PlainCall":
        self._token = _CURRENT.set(self)
        return self

    def __exit__(self, *exception: object) -> None:
        _CURRENT.reset(self._token)


def is_differentiated() -> bool:
    """Whether the running code is being traced, or is within a `PlainCall`."""
    return _CURRENT.get() is not None or TRACING_ERRORS.get() is not None


def is_in_a_model() -> bool:
    return (call := _CURRENT.get()) is not None and call.is_model


def note_failure(reason: str) -> None:
    """Leave the reason for a NaN with whoever is calling the function."""
    if (call := _CURRENT.get()) is not None:
        call.failures.append(reason)
