"""What MkDocs needs to generate the two reference pages."""

import re

import griffe
import typer

from derbid.simulations.cli import app


def on_page_markdown(markdown, **_):
    """Put the help of every command in place of its marker."""
    if "<!-- commands -->" not in markdown:
        return markdown
    return markdown.replace("<!-- commands -->", "\n".join(_help(typer.main.get_command(app))))


def _help(command, name="derbid", parent=None):
    context = command.context_class(command, info_name=name, parent=parent, terminal_width=88)
    yield f"## `{context.command_path}`\n\n```text\n{command.get_help(context)}\n```\n"
    for word, subcommand in getattr(command, "commands", {}).items():
        yield from _help(subcommand, word, context)


class Doctests(griffe.Extension):
    """Show an `Example:` section as code, which griffe does only for `Examples:`."""

    def on_instance(self, *, obj, **_):
        if obj.docstring:
            obj.docstring.value = re.sub(r"(?m)^Example:$", "Examples:", obj.docstring.value)
