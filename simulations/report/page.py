"""The report as one HTML page, with no script and nothing to fetch."""

import io
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import jinja2
import matplotlib as mpl
import pandas as pd
from matplotlib.figure import Figure

from derbid.simulations.report import contents
from derbid.simulations.report.contents import Item
from derbid.simulations.report.reading import MissingDataError, NothingToDrawError, Shown


class _Card(NamedTuple):
    item: Item
    svg: str = ""
    table: pd.DataFrame | None = None
    missing: str = ""


def render(shown: Shown) -> str:
    source = Path(__file__).with_name("page.html").read_text(encoding="utf-8")
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    return environment.from_string(source).render(
        summary=shown.summary,
        subject=contents.subject(shown),
        headlines=list(contents.headlines(shown)),
        remarks=list(contents.remarks(shown)),
        cards=list(_cards(shown)),
    )


def _cards(shown: Shown) -> Iterator[_Card]:
    for item in contents.ITEMS[shown.kind]:
        try:
            made = item.make(shown)
        except NothingToDrawError:
            continue
        except MissingDataError as error:
            yield _Card(item, missing=Path(error.problems[0].file).name)
        else:
            if isinstance(made, Figure):
                yield _Card(item, svg=_svg(made, item.title))
            else:
                yield _Card(item, table=made)


def _svg(figure: Figure, salt: str) -> str:
    """Text stays text, which the browser draws in any script. Ids differ between figures."""
    text = io.StringIO()
    settings = {"svg.fonttype": "none", "svg.hashsalt": salt, "svg.image_inline": True}
    with mpl.rc_context(settings), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        blank = dict.fromkeys(("Creator", "Date", "Format", "Type"))
        figure.savefig(text, format="svg", metadata=blank)
    svg = text.getvalue()
    return re.sub(r'<g id="[^"]*"', "<g", svg[svg.index("<svg") :])
