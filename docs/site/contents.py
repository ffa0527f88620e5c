"""The site's contents, from the table of pages in the README, so that there is one list to keep."""

import re
from pathlib import Path

from sphinx.application import Sphinx

README = Path(__file__).parents[2] / "README.md"


def toctrees(readme: str) -> str:
    """One for each row of the table under "The manual"."""
    trees = []
    for caption, links in re.findall(r"^\| ([^|]+) \| (\[.*) \|$", readme.partition("## The manual")[2], re.MULTILINE):
        pages = [f"{title} <{page}>" for title, page in re.findall(r"\[([^]]+)\]\(docs/([^)]+)\.md\)", links)]
        trees.append("\n".join(["```{toctree}", ":hidden:", f":caption: '{caption}'", "", *pages, "```"]))
    return "\n\n".join(trees)


def front_page(app: Sphinx, name: str, source: list[str]) -> None:
    """The README stands in for docs/index.md, and links to it follow."""
    if name == app.config.root_doc:
        app.env.note_dependency(README)
        readme = README.read_text("utf-8")
        source[0] = f"{readme.replace('](docs/', '](')}\n{toctrees(readme)}\n"
    source[0] = source[0].replace("../README.md", "index.md")


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("source-read", front_page)
    return {"parallel_read_safe": True}
