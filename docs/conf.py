"""Sphinx's settings. The source folder is the checkout, so that the pages' links also work in the repository."""

from importlib.metadata import version as installed

from pygments.lexers import TextLexer

project = "mipaffine"
release = installed(project)
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_click", "sphinx_external_toc"]
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/*.md", "examples/README.md", "notebooks/*"]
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
html_show_copyright = False
html_copy_source = False


def examples_as_code(app, context, lines):
    """The plug-in would set a command's examples as prose."""
    for index, line in enumerate(lines):
        if line.startswith("| Example"):
            lines[index:] = [f"{line[2:]}:", "", *(example[1:] for example in lines[index + 1 :])]
            break


def setup(app):
    app.connect("sphinx-click-process-description", examples_as_code)
    app.add_lexer("csv", TextLexer)
