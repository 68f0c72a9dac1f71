"""The manual's links, and the commands that it shows."""

import re
from pathlib import Path

import pytest
from typer.main import get_command

from pmu.cli import app

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)


def links(page):
    for link in re.findall(r"\]\((?!\w+:)([^)\s]+)\)", page.read_text("utf-8")):
        path, _, anchor = link.partition("#")
        yield (page.parent / path).resolve() if path else page, anchor


@each_page
def test_every_link_leads_somewhere(page):
    for target, anchor in links(page):
        assert target.exists(), target
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text("utf-8"))
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def test_the_readme_leads_to_every_page():
    assert {page.resolve() for page in PAGES[1:]} <= {target for target, _ in links(PAGES[0])}


def test_every_command_shown_exists_with_its_options():
    commands = get_command(app).commands
    text = "\n".join(page.read_text("utf-8") for page in PAGES)
    shown = re.findall(r"(?m)(?:^|`|bin/)pmu ([a-z]+)([^`#\n]*)", text)
    assert {name for name, _ in shown} == set(commands)
    for name, rest in shown:
        known = {option for each in commands[name].params for option in each.opts}
        assert set(re.findall(r"--[\w-]+", rest)) <= known, (name, rest)
