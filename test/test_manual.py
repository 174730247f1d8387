"""The manual's Python examples run, and its links lead somewhere."""

import re
import runpy
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def test_the_api_examples_print_what_the_page_says(monkeypatch, capsys):
    monkeypatch.chdir(ROOT)
    examples = re.findall(r"```python\n(.*?)```\s+```text\n(.*?)```", (ROOT / "docs/api.md").read_text("utf-8"), re.S)
    assert len(examples) == 3
    for code, printed in examples:
        exec(code, {})
        assert capsys.readouterr().out == printed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text("utf-8")
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_tables_are_those_of_the_declarations_and_the_benchmarks(page):
    text = page.read_text("utf-8")
    assert text == runpy.run_path(str(ROOT / "docs/update_interface.py"))["updated"](text), "run `make docs`"


def test_the_troubleshooting_page_names_every_fault_that_a_node_can_report():
    folders = ("nodes/**/*.py", "intake/**/*.py", "tracking/**/*.py", "io/messages/*.py")
    code = "".join(path.read_text("utf-8") for part in folders for path in ROOT.glob(f"kviff_ros/{part}"))
    kinds = set(re.findall(r'\.report\(\s*"([^"]+)"', code))
    page = (ROOT / "docs/troubleshooting.md").read_text("utf-8")
    assert "unknown sensor" in kinds
    assert {kind for kind in kinds if f"`{kind}`" not in page} == set()
