"""The report: one HTML page that needs no other file and no network."""

import base64
import hashlib
import os
from collections.abc import Callable, Iterable
from importlib.resources import files
from pathlib import Path

import numpy as np

from frpm.errors import ProblemError
from frpm.report import fit, listings, numerics, time_histories
from frpm.report.header import headline, verdict_block
from frpm.report.markup import Html, tag
from frpm.report.path import paths
from frpm.solution.data import SolutionData
from frpm.solution.verdict import CheckedSolution
from frpm.textio.files import check_writable, spare_database, write_whole

# In the page's order. A section that yields nothing, or only what is empty, is left out.
SECTIONS: list[tuple[str, Callable[[CheckedSolution], Iterable[Html]]]] = [
    ("Fit", fit.measurements),
    ("Path", paths),
    ("States", time_histories.states),
    ("Controls", time_histories.controls),
    ("Outputs", time_histories.outputs),
    ("Path constraints", time_histories.path_constraints),
    ("Costates and Hamiltonian", time_histories.costates),
    ("Checks", numerics.checks),
    ("Propagation error", numerics.propagation_error),
    ("Mesh", numerics.mesh),
    ("Convergence history", numerics.convergence),
    ("Jacobian sparsity", numerics.sparsity),
    ("Phases", listings.phases),
    ("Parameters", listings.parameters),
    ("Sensitivities", listings.sensitivities),
    ("Single constraints", listings.constraints),
    ("Settings", listings.settings),
]


def _asset(name: str) -> Html:
    return Html(files(__package__).joinpath(name).read_text(encoding="utf-8"))


def _head(result: CheckedSolution, script: str) -> Html:
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    # Under this policy the browser refuses every request, and every script but this one.
    policy = (
        f"default-src 'none'; img-src data:; style-src 'unsafe-inline'; "
        f"script-src 'sha256-{digest}'"
    )
    return tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", http_equiv="Content-Security-Policy", content=policy),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("title", ": ".join(filter(None, [result.name, headline(result)]))),
        tag("link", rel="icon", href="data:,"),
        tag("style", _asset("page.css")),
    )


@np.errstate(all="ignore")
def page_html(result: CheckedSolution) -> str:
    """The whole page: the verdict, a row of links, and the sections."""
    links, sections = [], []
    for title, section in SECTIONS:
        if blocks := [block for block in section(result) if block]:
            anchor = title.lower().replace(" ", "-")
            links.append(tag("a", title, href=f"#{anchor}"))
            sections.append(tag("section", tag("h2", title), *blocks, id=anchor))
    footer = (
        "Made by frpm. A dashed line is a limit that the curve comes near, and a grey line in "
        "time is the start of a phase. Radians are shown as degrees, except in costates and "
        "multipliers."
    )
    script = _asset("readout.js")
    content = verdict_block(result), tag("nav", *links), tag("main", *sections)
    body = tag("body", *content, tag("footer", footer), tag("script", script))
    return f"<!DOCTYPE html>\n{tag('html', _head(result, script), body, lang='en')}\n"


def check_ending(path: str | os.PathLike[str]) -> None:
    """Refuse any ending but .html: the path may be a saved solution's, or ask for a PDF."""
    if (ending := Path(path).suffix).lower() not in ("", ".html", ".htm"):
        raise ProblemError(f"cannot write a report as {ending}; give a name that ends in .html")


def report_bytes(solution: SolutionData, name: str = "", propagate: bool = True) -> bytes:
    """The page in UTF-8. `name` stands in for a problem that has none.

    With `propagate`, a solution that has its model gets its independent propagation first.
    """
    if propagate and solution.model is not None:
        solution.verify()
    result = CheckedSolution(solution.name or name, solution, solution.verification)
    return page_html(result).encode()


def write_report(solution: SolutionData, path: str | os.PathLike[str]) -> None:
    """Write the page, whole or not at all."""
    check_ending(path)
    check_writable(path)
    spare_database(path)
    write_whole(path, report_bytes(solution))
