"""Every tutorial, and the Python in the README and the manual, runs as written."""

import re
import runpy
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import ppl

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
TUTORIALS = sorted(path for path in (ROOT / "tutorials").glob("*.py") if path.name != "side_by_side.py")
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    yield
    plt.close("all")


def text_of(page):
    return page.read_text(encoding="utf-8")


@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(text_of(page))], ids=lambda page: page.name
)
def test_a_pages_code_runs(page):
    namespace = {"__name__": "__main__"}
    for number, block in enumerate(BLOCK.findall(text_of(page)), 1):
        exec(compile(block, f"{page.name}, block {number}", "exec"), namespace)
    assert {"ppl", "stdlib_models"} & {
        getattr(value, "__name__", None) for value in namespace.values() if isinstance(value, type(ppl))
    }


@pytest.mark.parametrize("tutorial", TUTORIALS, ids=lambda path: path.name)
def test_a_tutorial_runs(tutorial, monkeypatch, capsys):
    monkeypatch.syspath_prepend(tutorial.parent)
    monkeypatch.setattr(sys, "argv", [str(tutorial)])
    runpy.run_path(str(tutorial), run_name="__main__")
    assert capsys.readouterr().out.strip()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)[^)]*\)", BLOCK.sub("", text_of(page)))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_readme_lists_every_page_and_tutorial():
    readme = text_of(PAGES[0])
    assert [path.name for path in [*PAGES[1:], *TUTORIALS] if path.name not in readme] == []


def test_every_public_name_exists_and_is_in_the_manual():
    manual = "".join(map(text_of, PAGES))
    assert [
        name for name in ppl.__all__ if getattr(ppl, name) is None or (name not in manual and name[0] != "_")
    ] == []
