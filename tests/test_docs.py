"""The manual's examples run, its links lead somewhere, and its lists match the code.

A page's `python` blocks and the `frpm ...` lines of its `sh` blocks run from top to bottom, in one
namespace and one empty folder. A block marked `sh untested` does not run, and nor does a command
that needs something of the reader's own: an address, or a file named `my_...`.
"""

import inspect
import re
import shlex
import sys
from functools import reduce
from itertools import pairwise
from pathlib import Path
from types import ModuleType
from urllib.parse import unquote, urlsplit

import pytest
from markdown_it import MarkdownIt
from public_api import INTERNAL

import frpm
from frpm.cli.app import run
from frpm.problems import boundary_value

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
API, GALLERY = ROOT / "docs" / "api.md", ROOT / "docs" / "gallery.md"
READERS_OWN = re.compile(r"://|^my_")


def tokens(page):
    return MarkdownIt().enable("table").parse(page.read_text(encoding="utf-8"))


def commands(script):
    """The arguments of each frpm command that can run here."""
    lines = (line.strip() for line in script.replace("\\\n", " ").splitlines())
    found = (shlex.split(line, comments=True)[1:] for line in lines if line.startswith("frpm "))
    return [words for words in found if not any(map(READERS_OWN.search, words))]


def examples(page):
    """Each command's arguments, and each Python block compiled at its line in the page."""
    found = []
    for block in (token for token in tokens(page) if token.type == "fence"):
        marks = block.info.split()
        if marks[:1] == ["python"]:
            found.append(compile("\n" * (block.map[0] + 1) + block.content, str(page), "exec"))
        elif marks[:1] == ["sh"] and "untested" not in marks:
            found += commands(block.content)
    return found


def run_examples(page, namespace):
    for example in examples(page):
        if isinstance(example, list):
            assert run(example) == 0, f"{page.name}: frpm {shlex.join(example)}"
        else:
            exec(example, namespace)


def anchors(page):
    titles = (title for tag, title in pairwise(tokens(page)) if tag.type == "heading_open")
    texts = ("".join(part.content for part in title.children) for title in titles)
    return {re.sub(r"[^\w\- ]", "", text.lower()).replace(" ", "-") for text in texts}


def broken_links(page):
    broken = []
    for part in (part for token in tokens(page) for part in token.children or ()):
        link = part.attrGet("href") or part.attrGet("src")
        if not link or (url := urlsplit(link)).scheme:
            continue
        target = page.parent / unquote(url.path) if url.path else page
        names_a_heading = url.fragment and target.suffix == ".md"
        if not target.exists() or (
            names_a_heading and unquote(url.fragment) not in anchors(target)
        ):
            broken.append(link)
    return broken


def api_entries(page):
    """The name, and any arguments in brackets, of all code in the first column of a table."""
    parts = tokens(page)
    cells = (parts[k + 2] for k, token in enumerate(parts) if token.type == "tr_open")
    code = (part.content for cell in cells for part in cell.children if part.type == "code_inline")
    return dict(re.fullmatch(r"([\w.]+)(.*)", text).groups() for text in code)


def signature(function):
    """In a form that ignores annotations and the order of keyword-only arguments."""
    ordered, named = [], {}
    for argument in inspect.signature(function).parameters.values():
        # The dataclasses' default factories all make an empty dict.
        default = {} if repr(argument.default) == "<factory>" else argument.default
        if argument.kind is argument.KEYWORD_ONLY:
            named[argument.name] = default
        else:
            ordered.append((argument.name, argument.kind.name, default))
    return ordered, named


def api_faults(entries, namespace):
    """Entries that do not match the code, and members of the page's objects that it leaves out."""
    faults = []
    for name, arguments in entries.items():
        owner, *path = name.split(".")
        found = reduce(getattr, path, namespace[owner])
        shown = arguments and signature(eval(f"lambda {arguments[1:-1]}: 0"))
        if (arguments or inspect.isroutine(found)) and shown != signature(found):
            faults.append(f"{name} takes {inspect.signature(found)}")
    for owner in {name.split(".")[0] for name in entries} - {"frpm"}:
        kind = type(namespace[owner])
        # A class's arguments stand for its fields, and a sequence's methods are Python's.
        known = re.findall(r"\w+", entries.get(f"frpm.{kind.__name__}", "")) + dir(tuple)
        faults += [
            f"{owner}.{member} is not listed"
            for member in dir(namespace[owner])
            if not member.startswith("_")
            and member not in INTERNAL.get(kind.__name__, ())
            and member not in known
            and not {f"{owner}.{member}", f"frpm.{kind.__name__}.{member}"} & set(entries)
        ]
    return faults


@pytest.fixture
def namespace(tmp_path, monkeypatch):
    """That of a script which runs in an empty folder."""
    script = ModuleType("__main__")
    monkeypatch.setitem(sys.modules, "__main__", script)
    monkeypatch.setattr(sys, "path", sys.path.copy())  # a problem's file adds its folder
    monkeypatch.chdir(tmp_path)
    return vars(script)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if page != API and examples(page)], ids=lambda page: page.name
)
def test_examples_run(page, namespace):
    run_examples(page, namespace)


def test_the_api_page_names_everything_public():
    """To add a name, add a row. For a new kind of result, make one in the page's example too."""
    listed = {".".join(name.split(".")[:2]) for name in api_entries(API)}
    assert {f"frpm.{name}" for name in frpm.__all__} - listed == set()


def test_the_api_page_matches_the_code(namespace):
    run_examples(API, namespace)
    assert api_faults(api_entries(API), namespace) == []


def test_the_gallery_shows_and_solves_every_built_in_problem():
    solved = {example[1] for example in examples(GALLERY) if isinstance(example, list)}
    shown = set(re.findall(r"\(images/(.+)\.png\)", GALLERY.read_text(encoding="utf-8")))
    assert solved == shown == {*frpm.problems.names(), *boundary_value.names()}


def test_the_readme_lists_every_page():
    listed = re.findall(r"\| \[[^]]+\]\(([^)]+)\)", PAGES[0].read_text(encoding="utf-8"))
    assert {ROOT / link for link in listed} == set(PAGES[1:])


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_resolve(page):
    assert broken_links(page) == []


def test_a_failing_example_is_caught_at_its_line(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("```python\nx = 0\n```\n\n```sh\nls -l\n```\n\n```python\n1 / x\n```\n")
    with pytest.raises(ZeroDivisionError) as caught:
        run_examples(page, {})
    assert caught.traceback[-1].lineno + 1 == 10


def test_only_commands_that_can_run_are_taken(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "```sh\npip install .\nfrpm solve 'a b.py' \\\n  --json  # it's a comment\n"
        "frpm solve my_model.py\nfrpm sweep a.py --scheduler tcp://HOST:8786\n```\n\n"
        "```sh untested\nfrpm list\n```\n"
    )
    assert examples(page) == [["solve", "a b.py", "--json"]]


def test_a_failing_command_is_caught(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("```sh\nfrpm list\nfrpm solve shuttle --no-such-flag\n```\n")
    with pytest.raises(AssertionError, match="--no-such-flag"):
        run_examples(page, {})


def test_faults_in_an_api_page_are_caught():
    entries = {"frpm.load": "", "frpm.Normal": "(mean, sigma=1)", "spread.lower": ""}
    faults = api_faults(entries, {"frpm": frpm, "spread": frpm.Uniform(0, 1)})
    assert [fault.split()[0] for fault in faults] == ["frpm.load", "frpm.Normal", "spread.upper"]


def test_broken_links_are_caught(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "# The `at` method\n\n[a](page.md#the-at-method) [b](#absent) ![c](absent.png)\n"
        "[d](https://example.org/page) `x[0](y)`\n"
    )
    assert broken_links(page) == ["#absent", "absent.png"]
