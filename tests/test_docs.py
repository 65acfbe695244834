"""The manual's examples run as printed and give the right images; the help and the docstrings are whole."""

import doctest
import inspect
import os
import re
import shlex
import subprocess
import sys
import tomllib
from pathlib import Path

import click
import manual_checks
import pytest
from helpers import ROOT

import mipaffine as ma
from mipaffine.cli.main import cli

PAGES = [
    *sorted(ROOT.glob("*.md")),
    *sorted(ROOT.glob("docs/**/*.md")),
    *sorted(ROOT.glob("mipaffine/**/README.md")),
    *sorted(ROOT.glob("tests/*/README.md")),
    ROOT / "examples/README.md",
    ROOT / "notebooks/README.md",
]


def examples(page):
    return re.findall(r"(?<!-->\n)^```(sh|python|pycon|csv)\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)


def follow(page, run):
    """Run a page's examples in order, and return the names that its Python defined."""
    names = {}
    for language, code in examples(page):
        if language == "csv":
            assert code in [table.read_text() for table in Path().glob("*.csv")]
        elif language == "python":
            exec(code, own := {})
            names |= own
        elif language == "pycon":
            session = doctest.DocTestParser().get_doctest(code, {}, page.name, None, 0)
            assert not doctest.DocTestRunner().run(session).failed
        for line in code.splitlines() if language == "sh" else ():
            program, *arguments = shlex.split(line)
            assert program == "mipaffine"
            run(*arguments)
    return names


@pytest.mark.usefixtures("_in_examples")
@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda page: page.stem)
def test_examples_run(page, run):
    names = follow(page, run)
    if check := manual_checks.BY_PAGE.get(page.stem.lower()):
        check(names)


def test_each_check_has_its_page_and_each_page_is_on_the_site():
    assert manual_checks.BY_PAGE.keys() <= {page.stem.lower() for page in PAGES if examples(page)}
    listed = re.findall(r"file: (docs/.*)", (ROOT / "docs/contents.yml").read_text())
    assert {ROOT / f"{name}.md" for name in listed} == set(ROOT.glob("docs/**/*.md"))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#]+)#?([^)]*)\)", page.read_text("utf-8")):
        assert (page.parent / target).exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", (page.parent / target).read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_pages_that_are_named_by_their_paths_exist(page):
    for path in re.findall(r"`(\w[\w/]*/README\.md)`", page.read_text("utf-8")):
        assert (ROOT / path).exists()


def public_functions():
    for name in ma.__all__:
        value = getattr(ma, name)
        if inspect.isfunction(value):
            yield value
        elif inspect.isclass(value) and not hasattr(value, "_fields"):
            members = (getattr(value, member) for member in vars(value) if member[0] != "_")
            yield from filter(inspect.isroutine, members)
    for module in (ma.ndimage, ma.nnunet):
        yield from (getattr(module, name) for name in module.__all__)


@pytest.mark.parametrize("function", list(public_functions()), ids=lambda function: function.__qualname__)
def test_docstrings_have_parameters_returns_and_an_example(function):
    _, *parts = re.split(r"^(.+)\n-{3,}\n", inspect.getdoc(function), flags=re.M)
    sections, signature = dict(zip(parts[::2], parts[1::2], strict=True)), inspect.signature(function)
    entries = re.findall(
        r"^\**(\w[\w, ]*)", sections.get("Parameters", "") + sections.get("Other Parameters", ""), re.M
    )
    assert sorted(re.findall(r"\w+", " ".join(entries))) == sorted(signature.parameters.keys() - {"self"})
    assert ("Returns" in sections) == (signature.return_annotation not in (None, "None"))
    assert function.__name__ in sections["Examples"]


def test_the_overviews_name_everything():
    python, command = ((ROOT / "docs" / name).read_text("utf-8") for name in ("python.md", "commands.md"))
    assert all(f"`{name}`" in python for name in ma.__all__ if not name.endswith("Error"))
    assert all(re.search(rf"[` ]{each.name}[` ]", command) for each in commands() if each is not cli)


def test_the_citation_and_the_changelog_have_this_version():
    version = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["version"]
    assert f"version: {version}\n" in (ROOT / "CITATION.cff").read_text()
    assert re.findall(r"^## (.*)", (ROOT / "CHANGELOG.md").read_text("utf-8"), re.M)[0] == version


def commands(command=cli):
    yield command
    for child in getattr(command, "commands", {}).values():
        yield from commands(child)


@pytest.mark.parametrize("command", list(commands()), ids=lambda command: command.name)
def test_every_help_has_an_example_that_parses(command):
    (example, *_) = re.findall(r"mipaffine ([^)\n]*)", command.help.partition("Example")[2])
    arguments, found = shlex.split(example), cli
    while isinstance(found, click.Group):
        found = found.commands[arguments.pop(0)]
    assert found in list(commands(command))
    found.make_context("example", arguments)


def test_version_and_completion(run):
    assert ma.__version__ in run("--version").stdout
    typed = {"_MIPAFFINE_COMPLETE": "bash_complete", "COMP_WORDS": "mipaffine resample --interp lag", "COMP_CWORD": "3"}
    offers = subprocess.check_output([sys.executable, "-m", "mipaffine"], env=os.environ | typed, text=True)
    assert offers.split() == ["plain,lagrange3", "plain,lagrange5", "plain,lagrange7"]
    assert "_MIPAFFINE_COMPLETE=zsh_complete" in run("completion", "zsh").stdout
