"""A Sphinx directive that sets out each command's --help, with the same groups of options as in a terminal."""

import inspect
import re

import click
from docutils import nodes
from sphinx.util.docutils import SphinxDirective

from mipaffine.cli.main import cli

CODE = re.compile(r"(`[^`]+`|(?<![\w-])--?[a-z][\w-]*)")
FEWEST_ROWS_TO_LINK = 3  # a shorter group is quicker to read again than to look up


class Groups(click.HelpFormatter):
    """Collects the rows under each heading, in place of printing them."""

    def __init__(self):
        super().__init__()
        self.rows = {}
        self.heading = ""

    def write_heading(self, heading):
        self.heading = heading

    def write_dl(self, rows, *_):
        self.rows[self.heading] = tuple(row for row in rows if "--help" not in row[0])


class CommandReference(SphinxDirective):
    def run(self):
        self.first_shown_in = {}
        root = click.Context(cli, info_name="mipaffine")
        return [self.section(root, command) for command in cli.commands.values()]

    def section(self, parent, command):
        context = click.Context(command, parent, command.name)
        name = context.command_path.removeprefix("mipaffine ")
        section = nodes.section(ids=[anchor(name)])
        section += nodes.title(text=name)
        self.env.domains["std"].note_hyperlink_target(f"command-{anchor(name)}", self.env.docname, anchor(name), name)
        section += code(" ".join([context.command_path, *command.collect_usage_pieces(context)]))
        section += list(description(command.help))
        if isinstance(command, click.Group):
            section += [self.section(context, child) for child in command.commands.values()]
            return section
        groups = Groups()
        command.format_options(context, groups)
        for heading, rows in groups.rows.items():
            if rows:
                section += [nodes.rubric(text=heading), self.group(name, rows)]
        return section

    def group(self, name, rows):
        """A group that several commands share is shown once."""
        first = self.first_shown_in.setdefault(rows, name)
        if first != name and len(rows) >= FEWEST_ROWS_TO_LINK:
            link = nodes.reference("", first, refid=anchor(first))
            return nodes.paragraph("", "As for ", link, nodes.Text("."))
        items = nodes.definition_list()
        for term, text in rows:
            items += nodes.definition_list_item(
                "", nodes.term("", "", nodes.literal(text=term)), nodes.definition("", prose(text))
            )
        return items


def anchor(name):
    return nodes.make_id(name)


def description(help_text):
    for paragraph in inspect.cleandoc(help_text).split("\n\n"):
        if paragraph.startswith("\b"):  # Click's mark for lines that stay as they are
            heading, *lines = paragraph.splitlines()[1:]
            yield prose(heading)
            yield code(inspect.cleandoc("\n" + "\n".join(lines)))
        else:
            yield prose(paragraph)


def prose(text):
    paragraph = nodes.paragraph()
    for piece in CODE.split(text):
        paragraph += nodes.literal(text=piece.strip("`")) if CODE.fullmatch(piece) else nodes.Text(piece)
    return paragraph


def code(text):
    return nodes.literal_block(text, text, language="text")


def setup(app):
    app.add_directive("command-reference", CommandReference)
    return {"parallel_read_safe": True}
