"""A workbook is read wherever a CSV file is."""

import datetime
import io

import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_allclose

import frpm
from frpm import ProblemError, Table

DRAG = [["Drag of the second stage"], [], ["mach", "CD"], [0, 0.125], [1.25, 0.375], [2, 24.2]]
LIFT = [["mach", "CL"], [0, 3], [1, 4]]


@pytest.fixture
def saved(tmp_path):
    def save(**sheets):
        book = openpyxl.Workbook()
        book.remove(book.active)
        for name, rows in sheets.items():
            sheet = book.create_sheet(name)
            sheet.sheet_state = "hidden" if name == "hidden" else "visible"
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return save


@pytest.mark.parametrize("margin", [0, 2])
def test_the_one_sheet_of_numbers_is_found_wherever_its_data_start(saved, margin):
    rows = [[None] * margin + row for row in [["# checked"], *DRAG, ["Total", 24.7]]]
    path = saved(notes=[["Revision", 3]], drag=rows, hidden=LIFT, empty=[])
    for file in (path, io.BytesIO(path.read_bytes())):
        table = Table.from_csv(file)
        assert [table.axes[0].tolist(), table.values.tolist()] == [
            [0, 1.25, 2],
            [0.125, 0.375, 24.2],
        ]


@pytest.mark.parametrize("label", [None, "Mach"])
def test_a_title_may_stand_to_the_left_of_a_matrix(saved, tmp_path, label):
    matrix = [[None, label], ["CL", 0.2, 0.8], [0, 1, 2], [1, 3, 4]]
    rows = [["CD against CL and Mach"], [], *([None, *row] for row in matrix)]
    lines = (",".join("" if cell is None else str(cell) for cell in row) for row in rows)
    (tmp_path / "polar.csv").write_text("\n".join(lines))
    for path in (saved(polar=rows), tmp_path / "polar.csv"):
        assert Table.from_csv(path, axes=("CL", "Mach")).values.tolist() == [[1, 2], [3, 4]]


@pytest.mark.parametrize("units", [[], [["s", "lbf"]], [["(s)", "(kgf)"]]])
def test_a_title_of_two_cells_is_not_the_header(saved, units):
    rows = [["Static fire", "14 March"], ["Time", "Thrust"], *units, [0, 0], [1, 8]]
    table = Table.from_csv(saved(fire=rows))
    assert "Thrust" in repr(table) and "Time" in repr(table)


@pytest.mark.parametrize(
    "head",
    [
        [["mach", "CD", "CLa"], [1, 1, "1/rad"]],
        [["mach", "CD", "CLa", None, "Sref", 17.1]],
    ],
)
def test_units_of_one_and_a_note_beside_the_names_are_no_data(saved, head):
    table = Table.from_csv(saved(aero=[*head, [0, 0.1, 5], [2, 0.4, 7]]), "CD")
    assert table.values.tolist() == [0.1, 0.4]


def test_a_matrix_may_have_a_row_of_units(saved):
    rows = [["mach", 0, 5000], ["-", "kN", "kN"], [0, 100, 80], [1, 120, 95]]
    assert Table.from_csv(saved(thrust=rows)).values.tolist() == [[100, 80], [120, 95]]


def test_units_above_the_names_of_cases_and_guesses_are_converted(saved, tmp_path):
    turn = frpm.Problem(
        states={"angle": frpm.State(initial=0, final="target", unit="rad")},
        controls={"w": frpm.Control()},
        parameters={"target": frpm.Constant(1, unit="rad"), "k": frpm.Constant(1, unit="s")},
        dynamics=lambda t, x, u, p: [u.w],
        running_cost=lambda t, x, u, p: p.k * u.w**2,
        final_time=1,
    )
    cases = saved(cases=[["deg", "s"], ["target", "k"], [90, 1]])
    found = frpm.sweep(turn, cases=cases, out=tmp_path / "turn.db", workers=1)
    assert_allclose(found["target"], [np.pi / 2])
    guess = saved(guess=[["s", "deg"], ["time", "angle"], [0, 0], [1, 90]])
    with pytest.warns(frpm.SolveWarning):
        unmoved = frpm.solve(turn, guess=guess, max_iterations=0)
    assert_allclose(unmoved.at(0.5).state["angle"], np.pi / 4, rtol=1e-6)


def test_a_sheet_is_chosen_by_name_or_position(saved):
    path = saved(Drag=DRAG, Lift=LIFT)
    assert Table.from_csv(path, sheet="lift")(0.5) == Table.from_csv(path, sheet=1)(0.5) == 3.5
    assert frpm.Measurement.from_csv("x", path, "CL", sheet="Lift").values.tolist() == [3, 4]
    with pytest.raises(ProblemError, match=r"book\.xlsx: several .*'Drag', 'Lift'.* sheet="):
        Table.from_csv(path)
    for wrong in ("Lfit", 2, 1.5):
        with pytest.raises(ProblemError, match=r"no sheet.*Lift"):
            Table.from_csv(path, sheet=wrong)


def test_a_matrix_may_have_an_empty_corner(saved):
    table = Table.from_csv(saved(deck=[[None, 0, 1000], [0, 1, 2], [0.5, 3, 4]]))
    assert table(0.25, 500) == 2.5


@pytest.mark.parametrize(
    ("cell", "words"),
    [
        ("=B3*2", "line 4, column 2 is empty"),
        (datetime.date(2020, 1, 2), "'2020-01-02.* at line 4"),
    ],
    ids=["a formula that was never computed", "a date"],
)
def test_a_faulty_cell_is_named(saved, cell, words):
    with pytest.raises(ProblemError, match=words):
        Table.from_csv(saved(lift=[*LIFT, [2, cell], [3, 5]]))


def test_a_damaged_or_old_workbook_is_refused(saved):
    content = saved(lift=LIFT).read_bytes()
    with pytest.raises(ProblemError, match="damaged workbook"):
        Table.from_csv(io.BytesIO(content[: len(content) // 2]))
    with pytest.raises(ProblemError, match=r"\.xls or encrypted"):
        Table.from_csv(io.BytesIO(b"\xd0\xcf\x11\xe0" + bytes(600)))


def test_guesses_and_cases(saved, tmp_path):
    problem = frpm.Problem(
        states={"x": frpm.State(initial=0, unit="m")},
        parameters={"speed": 1.0},
        dynamics=lambda t, x, u, p: p.speed,
        final_time=2,
    )
    guess = saved(
        guess=[["t", "x (m, up)", "x (m)", "note", "note"], [0, 9, 0], [2, 9, 1.125, "a"]]
    )
    nlp = frpm.transcribe(problem, nodes=2, guess=guess)
    assert (nlp.offset + nlp.scale * nlp.guess)[-1] == pytest.approx(1.125)
    cases = saved(cases=[["speed", "note", "note"], [1.125, "slow"], [2]])
    database = frpm.sweep(problem, cases=cases, out=tmp_path / "cases.db", workers=1)
    assert_allclose(database["x.final"], [2.25, 4])
