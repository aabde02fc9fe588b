"""The manual is true: its examples run, its links lead somewhere, and the reference and the map are complete."""

import re
from dataclasses import fields
from pathlib import Path

import pytest

import bilevel_dfo
from bilevel_dfo._input.settings import Settings

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    names = {"__name__": page.stem}
    for example in examples(page):
        exec(compile(example, page.name, "exec"), names)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text(encoding="utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


def test_the_reference_names_every_public_name_option_and_status():
    text = (ROOT / "docs/reference.md").read_text(encoding="utf-8")
    names = [*bilevel_dfo.__all__, *(field.name for field in fields(Settings)), *bilevel_dfo.Status.__members__]
    assert [name for name in names if f"`{name}" not in text] == []


def test_the_map_names_every_module():
    text = (ROOT / "docs/code-map.md").read_text(encoding="utf-8")
    modules = {path.stem for path in (ROOT / "bilevel_dfo").rglob("*.py")} - {"__init__"}
    assert {name for name in modules if f"`{name}`" not in text} == set()
