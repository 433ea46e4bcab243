"""How a case or a result shows itself in a notebook. Users' text stays text."""

from collections.abc import Iterable, Mapping
from html import escape

import pandas as pd

_MOST_ROWS = 50


def card(
    title: str,
    facts: Mapping[str, str],
    remarks: Iterable[str],
    tables: Mapping[str, pd.DataFrame],
) -> str:
    """HTML with no style of its own, so that it takes the notebook's."""
    rows = "".join(f"<tr><th>{escape(k)}</th><td>{escape(v)}</td></tr>" for k, v in facts.items())
    parts = [f"<p><strong>{escape(title)}</strong></p>", f"<table>{rows}</table>"]
    parts += [f"<p>{escape(remark)}</p>" for remark in remarks]
    for heading, table in tables.items():
        cells = table.to_html(index=False, border=0, max_rows=_MOST_ROWS, escape=True)
        parts.append(f"<details open><summary>{escape(heading)}</summary>{cells}</details>")
    # Without these classes, Jupyter reads the text between two dollar signs as a formula.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'
