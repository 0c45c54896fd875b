"""Sphinx's settings for `make docs`. The README is the front page, and its manual the menu."""

import re
import shutil
import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[1]
METADATA = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]

project, release = METADATA["name"], METADATA["version"]
author = f"the {project} developers"

root_doc = "README"
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/*.md", "docs/*.rst"]
exclude_patterns = [".*", "build"]
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 4

default_role = "code"
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # The docstrings say in words what each argument may be.
autodoc_preserve_defaults = True
napoleon_use_ivar = True
add_module_names = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"{project} {release}"
html_show_copyright = False
html_copy_source = False


def add_menu(app, name, source):
    """List the pages in the order of the README's manual. Sphinx warns of any that it omits."""
    if name == root_doc:
        manual = source[0].partition("## The manual")[2]
        pages = re.findall(r"\]\(([\w/-]+)\.(?:md|rst)\)", manual)
        pages = dict.fromkeys([*pages, "docs/reference", "CONTRIBUTING"])
        source[0] += "\n".join(["", "```{toctree}", ":hidden:", *pages, "```", ""])


def add_index(app, error):
    """Give the front page the name that web servers look for."""
    if error is None:
        shutil.copy(Path(app.outdir, f"{root_doc}.html"), Path(app.outdir, "index.html"))


def setup(app):
    """Register the two steps above."""
    app.connect("source-read", add_menu)
    app.connect("build-finished", add_index)
