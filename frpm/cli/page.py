"""Lay out text and tables for a person. Nothing is read as markup, and nothing is cut short.

Rich is imported only once a page has content, so that `--help` and `--json` do not wait for it.
"""

import io
import sys
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

from frpm.cli import streams

if TYPE_CHECKING:
    from rich.console import RenderableType

UNWRAPPED_WIDTH = 10_000  # for a file or a pipe, where a search should find whole lines


class Page:
    """Paragraphs and tables, which `show` prints with a blank line between them."""

    def __init__(self) -> None:
        self._blocks: list[RenderableType] = []

    def text(self, text: str, style: str = "", rest: str = "", notes: Iterable[str] = ()) -> None:
        """Add a paragraph: `text` in a style such as "bold red", and then `rest` in none.

        The `notes` follow it as a dim list.
        """
        from rich.text import Text

        listed = "".join(f"\n  - {note}" for note in notes)
        self._blocks.append(Text.assemble((text, style), rest, (listed, "dim")))

    def table(
        self, rows: Iterable[Sequence[str]], *headings: str, numeric: range = range(0)
    ) -> None:
        """Add a table, unless it has no rows. The columns in `numeric` are aligned to the right."""
        from rich.table import Table
        from rich.text import Text

        cells = [[Text(cell) for cell in row] for row in rows]
        if not cells:
            return
        table = Table(box=None, show_header=bool(headings), pad_edge=False)
        for k, heading in enumerate(headings or [""] * len(cells[0])):
            table.add_column(
                Text(heading), justify="right" if k in numeric else "left", overflow="fold"
            )
        for row in cells:
            table.add_row(*row)
        self._blocks.append(table)

    def show(self) -> None:
        """Print the page on stdout."""
        from rich.console import Console

        is_terminal, drawn = sys.stdout.isatty(), io.StringIO()
        width = None if is_terminal else UNWRAPPED_WIDTH
        console = Console(file=drawn, force_terminal=is_terminal, width=width)
        for block in self._blocks:
            console.print(block)
            console.line()
        streams.result("\n".join(line.rstrip() for line in drawn.getvalue().splitlines()[:-1]))
