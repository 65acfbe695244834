"""`mipaffine completion`."""

import click
from click.shell_completion import get_completion_class

from mipaffine.cli import flags


@click.command()
@click.argument("shell", type=flags.one_of("bash", "zsh", "fish"))
@click.pass_context
def completion(context: click.Context, shell: str) -> None:
    """Print the script that completes mipaffine's commands, flags and files. Load it in the shell's start-up file.

    \b
    Example:
      eval "$(mipaffine completion bash)"
    """
    script = get_completion_class(shell)
    assert script
    click.echo(script(context.find_root().command, {}, "mipaffine", "_MIPAFFINE_COMPLETE").source())
