"""The examples in the README and the docs run, and their links lead somewhere."""

import re
import sys
from itertools import pairwise
from pathlib import Path
from types import ModuleType
from urllib.parse import unquote, urlsplit

import pytest
from markdown_it import MarkdownIt

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def tokens(page):
    return MarkdownIt().enable("table").parse(page.read_text(encoding="utf-8"))


def examples(page):
    """Each Python block, padded so that a traceback gives its line in the page."""
    blocks = (t for t in tokens(page) if t.type == "fence" and t.info.split()[:1] == ["python"])
    return ["\n" * (block.map[0] + 1) + block.content for block in blocks]


def run_examples(page, namespace):
    for source in examples(page):
        exec(compile(source, str(page), "exec"), namespace)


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


@pytest.mark.parametrize(
    "page", [page for page in PAGES if examples(page)], ids=lambda page: page.name
)
def test_examples_run(page, tmp_path, monkeypatch):
    import matplotlib.pyplot as plt

    script = ModuleType("__main__")
    monkeypatch.setitem(sys.modules, "__main__", script)
    monkeypatch.chdir(tmp_path)
    try:
        run_examples(page, vars(script))
    finally:
        plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_resolve(page):
    assert broken_links(page) == []


def test_a_failing_example_is_caught_at_its_line(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("```python\nx = 0\n```\n\n```sh\nls -l\n```\n\n```python\n1 / x\n```\n")
    with pytest.raises(ZeroDivisionError) as caught:
        run_examples(page, {})
    assert caught.traceback[-1].lineno + 1 == 10


def test_broken_links_are_caught(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "# The `at` method\n\n[a](page.md#the-at-method) [b](#absent) ![c](absent.png)\n"
        "[d](https://example.org/page) `x[0](y)`\n"
    )
    assert broken_links(page) == ["#absent", "absent.png"]
