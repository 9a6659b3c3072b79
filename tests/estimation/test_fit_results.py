"""A fit is saved whole, and shown in plots, reports and summaries."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest
import xarray
from fit_cases import SIGMA, TIMES, TRUTH, noisy, oscillation, oscillator
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import loadmat

import frpm
from frpm.cli.app import run
from frpm.files.packing import pack, unpack


def problem():
    """It has a state by name, and a vector function with a missing value."""
    pair = np.column_stack([2 * noisy(1), 3 * noisy(2)])
    pair[3, 1] = np.nan
    both = frpm.Measurement(
        lambda t, x, u, p: [2 * x.x, 3 * x.x],
        times=TIMES[::-1],
        values=pair[::-1],
        sigma=[0.04, 0.06],
    )
    return oscillator(measurements={**oscillator().measurements, "both": both})


@pytest.fixture(scope="module")
def fit():
    return frpm.solve(problem())


def assert_same(found, fit):
    assert_allclose(found.covariance(), fit.covariance(), rtol=1e-6)
    assert list(found.standard_error) == list(fit.standard_error)
    assert list(found.residual) == ["gauge", "both"]
    for name, residual in fit.residual.items():
        assert_allclose(found.residual[name], residual, atol=1e-7)


def test_every_stored_form_keeps_the_fit(fit, tmp_path):
    fit.save(tmp_path / "fit.h5")
    assert_same(frpm.load(tmp_path / "fit.h5"), fit)
    assert_same(unpack(pack(fit)), fit)
    assert_same(pickle.loads(pickle.dumps(fit)), fit)
    with xarray.open_datatree(tmp_path / "fit.h5", engine="h5netcdf") as tree:
        assert_array_equal(tree["measurement/gauge"]["values"], noisy())
    fit.export(tmp_path / "fit.mat")
    mat = loadmat(tmp_path / "fit.mat", simplify_cells=True)
    assert mat["standard_error"]["x_initial"] == fit.standard_error["x.initial"]
    assert_array_equal(mat["measurement"]["gauge"]["values"], noisy())


def test_a_fit_saved_by_an_earlier_release_opens(fit):
    assert_same(frpm.load(Path(__file__).parent / "stored" / "fit-1.h5"), fit)


def test_a_plot_has_the_data_over_the_fit_and_the_residuals(fit, tmp_path):
    fit.save(tmp_path / "fit.h5")
    panels = {axes.get_ylabel(): axes.lines for axes in frpm.load(tmp_path / "fit.h5").plot().axes}
    assert list(panels) == ["x (m)", "v (m/s)", "both", "gauge.residual (m)", "both.residual"]
    assert_array_equal(panels["x (m)"][1].get_xydata().T, [TIMES, noisy()])
    assert_array_equal(panels["gauge.residual (m)"][0].get_ydata(), fit.residual["gauge"])
    dots, line = fit.plot("both[0]").axes[0].lines
    assert_array_equal(dots.get_ydata(), 2 * noisy(1))
    assert_allclose(line.get_ydata(), 2 * fit.at(TIMES).state["x"], atol=1e-9)
    assert len(fit.plot("gauge").axes[0].lines[1].get_xdata()) > len(TIMES)


def test_the_fit_is_not_drawn_across_a_gap_in_the_data():
    times = np.r_[TIMES[:8], TIMES[-8:]]
    gapped = oscillator(times=times, function=lambda t, x, u, p: x.x)
    line = frpm.solve(gapped, guess=frpm.solve(oscillator())).plot("gauge").axes[0].lines[1]
    assert_array_equal(line.get_xdata(), np.insert(times, 8, np.nan))


def test_the_report_has_the_estimates_the_data_and_the_residuals(fit, tmp_path):
    fit.report(tmp_path / "fit.html")
    page = (tmp_path / "fit.html").read_text(encoding="utf-8")
    section = page[page.index('id="fit"') : page.index('id="states"')]
    for error in fit.standard_error.values():
        assert f">{error:.3g}<" in section
    assert section.count('data-curve="data"') == section.count('data-curve="fit"') == 3
    assert "both[1].residual" in section


def test_the_command_line_gives_the_errors(fit, tmp_path, capsys):
    fit.save(path := tmp_path / "fit.h5")
    assert run(["show", str(path)]) == 0
    rows = [line.split() for line in capsys.readouterr().out.splitlines()]
    assert ["k", f"{fit.parameter['k']:.7g}", f"{fit.standard_error['k']:.3g}"] in rows
    assert run(["show", str(path), "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert report["standard_error"] == dict(fit.standard_error)
    assert_array_equal(report["covariance"], fit.covariance())


def test_a_simulation_has_residuals_too():
    states = {"x": frpm.State(initial=1), "v": frpm.State(initial=0.5)}
    flown = frpm.simulate(oscillator(states=states, parameters={"c": 0.4, "k": 4}))
    assert_allclose(
        flown.residual["gauge"], oscillation(TIMES, *TRUTH.values()) - noisy(), atol=1e-6
    )
    assert flown.objective == pytest.approx(np.sum(flown.residual["gauge"] ** 2) / SIGMA**2 / 2)


def test_a_sweep_keeps_each_fit_and_will_not_resume_on_other_data(tmp_path):
    def swept(**changes):
        problem = oscillator(parameters={"c": 0.4, "k": frpm.Free(guess=3)}, **changes)
        return frpm.sweep(problem, {"c": [0.39, 0.41]}, out=tmp_path / "fits.db", workers=1)

    alone = frpm.solve(oscillator(parameters={"c": 0.41, "k": frpm.Free(guess=3)}))
    assert_allclose(swept().nearest(c=0.41).covariance(), alone.covariance(), rtol=1e-5)
    for changes in ({"values": noisy(1)}, {"function": lambda t, x, u, p: x.x}):
        with pytest.raises(frpm.ProblemError, match="measurement 'gauge'"):
            swept(**changes)
