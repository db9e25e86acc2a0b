"""Every example in the README and the docs runs, page by page, in an empty folder."""

import re
import runpy
import shlex
import shutil
import sys
from pathlib import Path

import pytest

import mastereq

ROOT = Path(__file__).parent.parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w*)(?: file=(\S+))?\n(.*?)^```$", re.MULTILINE | re.DOTALL)
pages = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text("utf-8"))], ids=lambda p: p.name
)
def test_examples_run(page, command, monkeypatch):
    shutil.copytree(ROOT / "docs", "docs", ignore=shutil.ignore_patterns("images"))
    names = {"__name__": "__main__"}
    for language, file, text in BLOCK.findall(page.read_text("utf-8")):
        assert language in ("meq", "csv", "python", "sh", "text")
        if file:
            Path(file).write_text(text, encoding="utf-8")
        if language == "meq":
            assert (mastereq.load(file) if file else mastereq.parse(text)).warnings == ()
        elif language == "python":
            exec(compile(text, page.name, "exec"), names)
        elif language == "sh":
            for line in text.replace("\\\n", " ").splitlines():
                run_line(line.rpartition("&& ")[2].removeprefix(".venv/bin/"), command, monkeypatch)


def run_line(line, command, monkeypatch):
    program, *arguments = shlex.split(line, comments=True) or [""]
    if program == "mastereq":
        finished = command(*arguments)
        assert finished.status == 0, finished.err
    elif program == "python":
        monkeypatch.setattr(sys, "argv", arguments)
        runpy.run_path(arguments[0], run_name="__main__")


def anchors(page):
    headings = re.findall(r"^#+ (.*)", BLOCK.sub("", page.read_text("utf-8")), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pages
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", BLOCK.sub("", page.read_text("utf-8"))):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text("utf-8")
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []


def test_every_error_code_and_public_name_is_documented():
    source = "".join(path.read_text("utf-8") for path in (ROOT / "mastereq" / "_language").glob("*.py"))
    codes = set(re.findall(r'(?:report|Problem)\(\s*"([a-z-]+)"', source))
    listed = set(re.findall(r"^\| `([a-z-]+)` \|", (ROOT / "docs" / "limits-and-errors.md").read_text("utf-8"), re.M))
    assert codes == listed
    library = (ROOT / "docs" / "library.md").read_text("utf-8")
    assert [name for name in mastereq.__all__ if f"`{name}" not in library] == []
