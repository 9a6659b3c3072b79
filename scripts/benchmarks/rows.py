"""A line of the results, its verdict, and the table of them."""

import operator
from dataclasses import asdict, dataclass

TESTS = {">=": operator.ge, "<=": operator.le, "<": operator.lt}


@dataclass(frozen=True)
class Row:
    """The target applies to the ratio if there is one, and otherwise to the value."""

    label: str
    value: float | None = None
    unit: str = "s"
    error: float | None = None  # of the answer, against the reference
    ratio: float | None = None
    target: tuple[str, float] | None = None
    note: str = ""
    failure: str = ""

    @property
    def verdict(self):
        if self.failure:
            return "not measured"
        if self.target is None:
            return ""
        relation, limit = self.target
        figure = self.value if self.ratio is None else self.ratio
        return "met" if TESTS[relation](figure, limit) else "MISSED"

    def as_json(self):
        return {**asdict(self), "verdict": self.verdict}


def print_table(title, rows):
    from rich import box
    from rich.console import Console
    from rich.table import Table

    table = Table(title=title, title_justify="left", box=box.SIMPLE_HEAD, pad_edge=False)
    table.add_column("")
    for heading in ("measured", "error", "ratio", "target"):
        table.add_column(heading, justify="right", no_wrap=True)
    table.add_column("verdict", no_wrap=True)
    table.add_column("note")
    for row in rows:
        table.add_row(
            row.label,
            "" if row.value is None else f"{row.value:.4g} {row.unit}".strip(),
            "" if row.error is None else f"{row.error:.1e}",
            "" if row.ratio is None else f"{row.ratio:.2f}",
            "" if row.target is None else "{} {:g}".format(*row.target),
            row.verdict,
            row.failure or row.note,
        )
    Console(markup=False, highlight=False, width=None if Console().is_terminal else 130).print(
        table
    )
