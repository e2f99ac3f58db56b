"""The manual's examples run, and its links lead somewhere."""

import re
import shlex
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)


@each_page
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_examples_run(page, cli):
    """Python runs, or is saved if its first line names a file. So do `sh` blocks of commands."""
    names = {"__name__": "example"}
    for kind, text in re.findall(r"^```(python|sh)\n(.*?)^```", page.read_text(), re.M | re.S):
        if kind == "sh":
            for command, *arguments in (
                shlex.split(line, comments=True) for line in text.splitlines()
            ):
                assert command == "filtersmith"
                cli(*arguments)
        elif named := re.match(r"# (\w+\.py)\n", text):
            Path(named[1]).write_text(text)
        else:
            exec(compile(text, page.name, "exec"), names)


@each_page
def test_the_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text()
    assert not [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme]
