"""Higher-order correctors, the surrogate and continuation. `frpm` serves the names in `__all__`."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__all__ = [
    "Correction",
    "Family",
    "Propagation",
    "Root",
    "Surrogate",
    "correct",
    "find_root",
    "follow",
    "propagate",
]

if TYPE_CHECKING:
    from frpm.correction.answer import Correction
    from frpm.correction.continuation import follow
    from frpm.correction.corrector import correct
    from frpm.correction.family import Family
    from frpm.correction.propagation import Propagation, propagate
    from frpm.correction.roots import Root, find_root
    from frpm.correction.surrogate import Surrogate
else:
    _MODULES = {
        "Correction": "answer",
        "Family": "family",
        "Propagation": "propagation",
        "Root": "roots",
        "Surrogate": "surrogate",
        "correct": "corrector",
        "find_root": "roots",
        "follow": "continuation",
        "propagate": "propagation",
    }

    def __getattr__(name: str) -> Any:
        if name not in _MODULES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
