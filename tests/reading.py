"""A page as its reader sees it."""

import html
import re
from pathlib import Path


def text_of(page):
    """Of HTML, or of the file that holds it."""
    page = page.read_text("utf-8") if isinstance(page, Path) else page
    return html.unescape(re.sub(r"<style.*?</style>|<[^>]*>", " ", page, flags=re.DOTALL))
