"""The manual's snippets and commands run, and its links lead somewhere."""

import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from tests.support import ROOT, data

PAGES = [ROOT / "README.md", *sorted(page for page in (ROOT / "docs").rglob("*.md") if page.name != "index.md")]
#: A block may follow a comment: "file: NAME" saves it, and "run" runs its shell commands. A page that
#: "needs" a folder of measured data is skipped without it.
BLOCK = re.compile(r"(?:<!-- (run|file: \S+|needs a launcher) -->\n)?```(\w*)\n(.*?)```", re.DOTALL)
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def execute(command, folder):
    environment = {**os.environ, "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    done = subprocess.run(command, cwd=folder, env=environment, text=True, capture_output=True, timeout=900)
    assert done.returncode == 0, f"{command[-1]}\n{done.stdout}\n{done.stderr}"


@each_page
def test_the_snippets_and_commands_run(page, tmp_path, monkeypatch):
    program = ""
    for folder in re.findall(r"<!-- needs: (\S+) -->", page.read_text()):
        monkeypatch.setenv("PDA_DATA", str(data(folder).parent))
    for note, language, text in BLOCK.findall(page.read_text()):
        if language == "toml":
            assert tomllib.loads(text)
        if note.startswith("file: "):
            (tmp_path / note.removeprefix("file: ")).write_text(text)
        elif note == "run":
            execute(["bash", "-ec", text], tmp_path)
        elif language == "python":
            program += text
    if program:
        execute([sys.executable, "-c", program], tmp_path)


@each_page
def test_the_links_and_the_files_named_exist(page):
    text = page.read_text()
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)(?:#([^)]*))?\)", BLOCK.sub("", text)):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings], anchor
    for path in re.findall(r"(?<![\w/.])(?:drivers|jobs|scripts|tests|pda)/[\w/]+\.\w+", text):
        assert (ROOT / path).exists(), path


def test_the_readme_leads_to_every_page():
    assert not [page.name for page in PAGES[1:] if page.relative_to(ROOT).as_posix() not in PAGES[0].read_text()]
