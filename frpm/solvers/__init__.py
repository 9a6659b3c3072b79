"""Solvers for a nonlinear program, behind one interface."""

from importlib import import_module

from frpm.solvers.nlp import Solver, SolverError

_MODULES = {"native": "native.solver", "ipopt": "ipopt", "slsqp": "slsqp"}
SOLVERS = ("auto", *_MODULES)


def load_solver(name: str) -> Solver:
    """Import a solver, and with it compile or load whatever it needs."""
    try:
        return import_module(f"frpm.solvers.{_MODULES[name]}").solve
    except ImportError as error:
        if name != "ipopt":
            raise
        if not isinstance(error, ModuleNotFoundError) and error.path:
            raise SolverError(f"cyipopt is installed, but cannot be loaded: {error}") from error
        raise SolverError(
            "the ipopt solver needs cyipopt: run `conda install -c conda-forge cyipopt`, "
            "or `pip install cyipopt` where the IPOPT library is installed"
        ) from error
