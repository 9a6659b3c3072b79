"""The native solver passes 32-bit integers to LAPACK, so SciPy's must take those."""

import runpy

import pytest
from scipy.__config__ import CONFIG

from frpm.solvers.native import lapack


def test_a_scipy_with_64_bit_integers_is_refused_at_import(monkeypatch):
    monkeypatch.setitem(CONFIG["Build Dependencies"]["blas"], "cython blas ilp64", True)
    with pytest.raises(ImportError, match="64-bit"):
        runpy.run_path(lapack.__file__)


def test_a_scipy_that_offers_both_widths_is_accepted(monkeypatch):
    blas = CONFIG["Build Dependencies"]["blas"]
    monkeypatch.setitem(blas, "has ilp64", True)
    monkeypatch.setitem(blas, "cython blas ilp64", False)
    assert "fortran" in runpy.run_path(lapack.__file__)
