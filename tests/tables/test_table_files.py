"""Tables from CSV, as people save it."""

import io
import sqlite3
import subprocess
import sys
from contextlib import closing
from itertools import product

import numpy as np
import pytest

from frpm import ProblemError, Table

COLUMNS = "mach,lift,drag\n0,1200.5,-0.25\n0.5,1300,0.5\n1.5,1450,0.75\n"
MATRIX = "mach,0,5000\n0,24200,100\n0.5,28000,200.5\n"

SAVED_AS = {
    "plain": lambda s: s,
    "bom": lambda s: s.encode("utf-8-sig"),
    "utf-16": lambda s: s.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": lambda s: s.encode("utf-16-be"),
    "windows": lambda s: ("Données à 15 °C\n" + s).replace("\n", "\r\n").encode("cp1252"),
    "old mac": lambda s: s.replace("\n", "\r"),
    "decimal comma": lambda s: s.replace(",", ";").replace(".", ","),
    "aligned": lambda s: s.replace(",", "   ").replace("\n", " \n  "),
    "padded": lambda s: s.replace(",", " ,\t"),
    "quoted": lambda s: '"' + s.strip().replace(",", '","').replace("\n", '"\n"') + '"',
    "comments": lambda s: "# run 7, 12, 3\n" + s.replace("\n", '\n\n% a 5" duct\n'),
    "commented header": lambda s: "# " + s,
    "trailing separators": lambda s: s.replace("\n", ",,\n") + ",,,\n",
    "title and footer": lambda s: "sep=,\nWind tunnel\nRun,7\n\n" + s + "Total,1,2\nEnd of data\n",
    "grouped": lambda s: s.replace("1200.5", '"1,200.5"').replace("24200", '"24,200"'),
    "spaced groups": lambda s: s.replace("1300", "1\u00a0300").replace("24200", "24'200"),
    "fortran": lambda s: s.replace("1300", "1.3D+03").replace("-", "\u2212"),
}


def read(content, *column, **options):
    data = content.encode() if isinstance(content, str) else content
    return Table.from_csv(io.BytesIO(data), *column, **options)


def numbers(table):
    return [axis.tolist() for axis in table.axes], table.values.tolist()


@pytest.mark.parametrize("form", SAVED_AS)
def test_every_form_gives_the_same_numbers(form):
    columns, matrix = SAVED_AS[form](COLUMNS), SAVED_AS[form](MATRIX)
    assert numbers(read(columns, "lift")) == ([[0, 0.5, 1.5]], [1200.5, 1300, 1450])
    assert numbers(read(columns, "Drag", axes="mach"))[1] == [-0.25, 0.5, 0.75]
    assert numbers(read(matrix)) == ([[0, 0.5], [0, 5000]], [[24200, 100], [28000, 200.5]])


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("1,10\n2,20", {}),
        ("h,T\nft,K\n2,20\n1,10", {}),
        ("h,T\n1 ft,10 K\n2 ft,20 K", {}),
        (",h,T\n0,1,10\n1,2,20", {}),
        ("note,T,h\nlow,10,1\nhigh,20,2", {"column": "T", "axes": "h"}),
        ("1,0,10\n2,0,20", {"column": "column 3"}),
        ("h;T\n1,000;10\n2,000;20", {"decimal": ","}),
    ],
)
def test_layouts_of_one_axis(content, options):
    assert numbers(read(content, **options)) == ([[1, 2]], [10, 20])


@pytest.mark.parametrize("separator", [",", ", ", ";", "\t", "  "])
def test_a_heading_keeps_the_separators_within_its_brackets(separator):
    names = "Mach (input)", "Altitude (ft, input)", "Thrust [lbf; output]"
    rows = [names, *([str(m), str(h), str(9 * m + h)] for m, h in product([0, 1], [0, 5]))]
    text = "# deck (v2, draft)\n\n" + "\n".join(map(separator.join, rows))
    table = read(text, names[2], axes=names[:2])
    assert numbers(table) == ([[0, 1], [0, 5]], [[0, 5], [9, 14]])
    assert "table 'Thrust [lbf; output]': Mach (input) from 0 to 1, Altitude (ft, in" in repr(table)


def test_points_are_sorted_and_exact_repeats_dropped():
    assert numbers(read("0,0\n1,5\n1,5\n3,9\n2,7")) == ([[0, 1, 2, 3]], [0, 5, 7, 9])
    matrix = "m,5,0,5\n1,4,3,4\n0,2,1,2\n1,4,3,4"
    assert numbers(read(matrix)) == ([[0, 1], [0, 5]], [[1, 2], [3, 4]])
    rounded = "a,b,c\n0,0.3,1\n0,0,2\n1,0.30000000000000004,3\n1,0,4"
    assert numbers(read(rounded, axes=["a", "b"])) == ([[0, 1], [0, 0.3]], [[2, 1], [4, 3]])


@pytest.mark.parametrize(("rule", "expected"), [("mean", 6), ("first", 5), ("last", 4)])
def test_a_rule_settles_a_point_with_different_values(rule, expected):
    assert numbers(read("1,5\n0,0\n1,9\n1,9\n1,4", repeats=rule)) == ([[0, 1]], [0, expected])


def test_two_columns_of_one_name_do_no_harm_unless_one_is_wanted():
    text = "note,h,x,T,x,note\na,1,0,10,5,b\nc,2,1,20,6,d"
    assert numbers(read(text, "T", axes="h")) == ([[1, 2]], [10, 20])


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16", "utf-16-le", "utf-32"])
@pytest.mark.parametrize("rows", [2, 30_000])
def test_names_survive_each_encoding(encoding, rows):
    text = "".join(f"# run {k}\n" for k in range(rows)) + "Höhe,T (°C)\n0,15\n1,8\n"
    assert read(text.encode(encoding), "T (°C)", axes="Höhe")(1) == 8


def test_long_form_in_any_order(tmp_path):
    points = np.random.default_rng(0).permutation(list(product([0, 1], [1, 2, 4], [3, 5], [0, 9])))
    rows = np.column_stack([points @ [1, 10, 100, 1000], points])
    np.savetxt(tmp_path / "aero.txt", rows, header="Cm a b c d")
    table = Table.from_csv(tmp_path / "aero.txt", axes=("a", "b", "c", "d"))
    assert table(0.5, 3, 4, 2) == pytest.approx(2430.5)
    assert "table 'Cm': a from 0 to 1, b from 1 to 4" in repr(table)


@pytest.mark.parametrize(
    ("content", "options", "words"),
    [
        ("h;T\n0;24.200\n0.5;100", {}, "'24.200' at line 2, column 2 may be 24.2 or 24200"),
        ('h,T\n0,"1,250"\n1,"1,500"', {}, "may be 1250 or 1.25"),
        ("h;T\n0;0.5\n1;0,5", {}, "use one mark"),
        ("h,T\n0,0,5\n1,0,7", {}, "line 2 has 3 cells, but line 1 has 2"),
        ("m,1,2\n0,1,2\n1,2", {}, "line 3 has 2 cells"),
        ("m,1,2\n0,1,\n1,2,3", {}, "line 2, column 3 is empty.*ragged=True"),
        ("m,1,1\n0,1,2\n1,2,3", {}, "line 2, column 2 and line 2, column 3 are both for"),
        ("h,T\nn/a,1\n1,2\n2,3", {}, "'n/a' at line 2, column 1"),
        ("h,T\n0,1\n#N/A,2\n2,3", {}, "'#N/A' at line 3, column 1"),
        ("h,T\n0,1\n1,2\n2,nan", {}, "'nan' at line 4, column 2"),
        ("h,T\n0,1\n1,2\n2,1e999", {}, "not a finite number"),
        ("1,5\n1,6", {}, "lines 1 and 2 are both for column 1 = 1, .* 5 and 6.*repeats="),
        ("0,1\n1,2", {"repeats": "max"}, "repeats=.*mean, first, last"),
        ("0,1\n1,2", {"sheet": "deck"}, "sheet= is for a workbook"),
        ("h,T\n500 m,1\n1 km,2", {}, "differ in their units"),
        ('h,T,note\n0,1,a\n1,2,"b\n2,3,c', {"column": "T"}, "line 3 opens a quote"),
        ("h,T\n0,1", {}, "at least 2 points"),
        (COLUMNS, {}, "column=. The names are: mach, lift, drag"),
        (COLUMNS, {"column": "lfit"}, "did you mean 'lift'"),
        (COLUMNS, {"column": "mach"}, "axes="),
        ("h,T,T\n0,1,2\n1,2,3", {"column": "T"}, "both named 'T'"),
        (MATRIX, {"column": "lift"}, "holds a matrix"),
        ("0,1,2\n3,4,5\n6,7,8", {}, "top left cell"),
        ("a,b,c\n0,0,1\n0,1,2\n1,0,1\n1,1,1", {"column": "c"}, "name all with axes="),
        ("a,b,c\n0,0,1\n0,1,1\n1,0,1", {"axes": ["a", "b"]}, "for a = 1, b = 1.*ragged=True"),
        ("a,b,c\n0,0,1\n0,1,1\n0,0,2", {"axes": ["a", "b"]}, "lines 2 and 4 are both"),
        ("", {}, "no row"),
        (b"PK\x03\x04", {}, "save the sheet as CSV"),
    ],
)
def test_faulty_or_ambiguous_files_are_refused(content, options, words):
    with pytest.raises(ProblemError, match=words):
        read(content, **options)


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(ProblemError, match=r"absent\.csv: it cannot be read"):
        Table.from_csv(tmp_path / "absent.csv")


def test_a_database_is_refused_and_keeps_the_locks_of_this_process(tmp_path):
    path = tmp_path / "cases.db"
    reader = f"import sqlite3; sqlite3.connect({str(path)!r}, timeout=0).execute('SELECT * FROM t')"
    with closing(sqlite3.connect(path)) as writer:
        writer.execute("CREATE TABLE t (x)")
        writer.execute("BEGIN EXCLUSIVE")
        with pytest.raises(ProblemError, match=r"cases\.db.* database"):
            Table.from_csv(path)
        other = subprocess.run([sys.executable, "-S", "-c", reader], capture_output=True)
    assert b"database is locked" in other.stderr
