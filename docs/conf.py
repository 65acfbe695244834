"""Sphinx's settings. The source folder is the checkout, so that the pages' links also work in the repository."""

from importlib.metadata import version as installed

project = "mipaffine"
release = installed(project)
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_click", "sphinx_external_toc"]
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/*.md", "examples/README.md", "notebooks/*"]
exclude_patterns = [".*", "build", "**/.ipynb_checkpoints"]
external_toc_path = "docs/contents.yml"
myst_heading_anchors = 3
nb_execution_mode = "off"  # CI runs them apart

default_role = "code"
autodoc_typehints = "none"  # the docstrings give the types in words
autodoc_member_order = "groupwise"
napoleon_google_docstring = False
napoleon_use_rtype = False

html_theme = "furo"
html_title = f"{project} {release}"
html_show_copyright = False
html_copy_source = False


def setup(app):
    from pygments.lexers import TextLexer

    app.add_lexer("csv", TextLexer)
