"""The report as one HTML page with nothing to fetch."""

import io
import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import jinja2
import matplotlib as mpl
import pandas as pd
from matplotlib.figure import Figure

from derbid.simulations.report.contents import ITEMS, Item
from derbid.simulations.report.data import MissingDataError, NothingToDrawError, Shown
from derbid.simulations.report.headlines import headlines, remarks, subject

_LONGEST_WORD = 14  # characters; a longer one is a name, which may be broken
_BROKEN_NAME, _GAP = 7.0, 0.8  # in em, as in page.html
_BOLD = 1.12


class _Card(NamedTuple):
    item: Item
    caption: str = ""
    svg: str = ""
    table: pd.DataFrame | None = None
    lines: Sequence[str] = ()
    missing: str = ""

    @property
    def widths(self) -> list[float]:
        """What each column of its table needs, in em, if text wraps and numbers do not."""
        if self.table is None:
            return []
        columns = [(self.table.index.name, self.table.index), *self.table.items()]
        return [_GAP + max(_BOLD * _widest([name]), _widest(cells)) for name, cells in columns]


def _widest(cells: Iterable[object]) -> float:
    """Their widest word in a wide typeface. A long name needs only a part of its width."""
    words = {word for cell in cells for word in re.split(r"\s|(?<=[a-z]-)", str(cell))}
    widths = (
        _BROKEN_NAME if _has_long_name(word) else sum(0.36 if c in ",.:-il" else 0.64 for c in word)
        for word in words
    )
    return max(widths, default=0.0)


def _has_long_name(text: object) -> bool:
    """Whether a cell has a word that may be broken. A number never is."""
    words = str(text).split()
    return any(len(word) > _LONGEST_WORD and word.strip("-0123456789,.%") for word in words)


def _breaking(text: object) -> str:
    """A cell's attribute, so that a long name may break anywhere and a date nowhere."""
    if _has_long_name(text):
        return ' class="name"'
    return ' class="whole"' if re.fullmatch(r"\d{4}-[\d-]+", str(text)) else ""


def render(shown: Shown) -> str:
    source = Path(__file__).with_name("page.html").read_text(encoding="utf-8")
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["breaking"] = _breaking
    return environment.from_string(source).render(
        summary=shown.summary,
        subject=subject(shown),
        headlines=list(headlines(shown)),
        remarks=list(remarks(shown)),
        cards=list(_cards(shown)),
    )


def _cards(shown: Shown) -> Iterator[_Card]:
    for item in ITEMS[shown.kind]:
        try:
            made = item.make(shown)
        except NothingToDrawError:
            continue
        except MissingDataError as error:
            yield _Card(item, missing=Path(error.problems[0].file).name)
        else:
            caption = item.caption if isinstance(item.caption, str) else item.caption(shown)
            if isinstance(made, Figure):
                yield _Card(item, caption, svg=_svg(made, item.title))
            elif isinstance(made, list):
                yield _Card(item, caption, lines=made)
            else:
                yield _Card(item, caption, table=made)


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
