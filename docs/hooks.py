"""What MkDocs needs to generate the two reference pages."""

import re

import attrs
import griffe
import typer

from derbid.simulations.cli import app


def on_page_markdown(markdown, **_):
    """Put the help of every command in place of its marker."""
    if "<!-- commands -->" not in markdown:
        return markdown
    return markdown.replace("<!-- commands -->", "\n".join(_help(typer.main.get_command(app))))


def _help(command, name="derbid", parent=None):
    context = command.context_class(command, info_name=name, parent=parent, terminal_width=78)
    yield f"## `{context.command_path}`\n\n```text\n{command.get_help(context)}\n```\n"
    for word, subcommand in getattr(command, "commands", {}).items():
        yield from _help(subcommand, word, context)


class Docstrings(griffe.Extension):
    """Adapt what griffe would misread or miss in derbid's docstrings."""

    def on_instance(self, *, obj, **_):
        if obj.docstring:
            # Only a section named in the plural is shown as code.
            text = re.sub(r"(?m)^Example:$", "Examples:", obj.docstring.value)
            # In "a, b: meaning", a plain space would make b the type of a.
            obj.docstring.value = re.sub(r"(?m)^    \w+(,\s+\w+)+:", _as_one_name, text)

    def on_class_instance(self, *, cls, **_):
        """attrs writes a class's constructor as it is imported, so the source does not show it."""
        if cls.docstring and attrs.has(kind := griffe.dynamic_import(cls.path)):
            public = (field for field in attrs.fields(kind) if not field.name.startswith("_"))
            fields = "".join(f"    {_argument(field)},\n" for field in public)
            cls.docstring.value = f"```python\n{cls.name}(\n{fields})\n```\n\n{cls.docstring.value}"


def _as_one_name(names):
    return re.sub(r",\s+", ",\N{NO-BREAK SPACE}", names[0])


def _argument(field):
    if field.default is attrs.NOTHING:
        return field.alias
    computed = isinstance(field.default, attrs.Factory)
    return f"{field.alias}={'...' if computed else repr(field.default)}"
