"""Sphinx's settings. The source folder is the checkout, so that the pages' links also work in the repository."""

import sys
import tomllib
from pathlib import Path

from pygments.lexers import TextLexer

DOCS = Path(__file__).parent
sys.path.append(str(DOCS))

project = "mipaffine"
release = tomllib.loads((DOCS.parent / "pyproject.toml").read_text("utf-8"))["project"]["version"]
extensions = [
    "command_reference",
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
    "sphinx_external_toc",
]
include_patterns = ["README.md", "CHANGELOG.md", "CONTRIBUTING.md", "docs/**.md", "examples/README.md", "notebooks/*"]
exclude_patterns = [".*", "build", "**/.ipynb_checkpoints"]
external_toc_path = "docs/contents.yml"
myst_heading_anchors = 3
nb_execution_mode = "off"  # CI runs them apart

highlight_language = "text"
default_role = "code"
autodoc_typehints = "none"  # the docstrings give the types in words
autodoc_member_order = "groupwise"
napoleon_google_docstring = False
napoleon_use_param = napoleon_use_rtype = False
smartquotes = False  # it would make a dash of the two hyphens in a flag

html_theme = "furo"
html_title = f"{project} {release}"
html_static_path = ["site.css"]
html_css_files = ["site.css"]
html_search_scorer = str(DOCS / "search_scorer.js")
html_show_copyright = False
html_copy_source = False
copybutton_exclude = ".linenos, .gp, .go"  # prompts and printed results are not copied


def setup(app):
    app.add_lexer("csv", TextLexer)
