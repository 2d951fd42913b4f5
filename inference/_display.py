"""Results as a terminal and a notebook show them: lines above a table, and lines below."""

import html
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd


def as_text(above: Sequence[str], table: str, below: Sequence[str]) -> str:
    """For a terminal."""
    footing = [textwrap.fill(line, 100, subsequent_indent="  ") for line in below]
    return "\n".join([*above, "", table, "", *footing]).rstrip()


def as_html(above: Sequence[str], table: "pd.DataFrame", below: Sequence[str] = ()) -> str:
    """For a notebook, with all text escaped."""
    head, foot = ("<br>".join(map(html.escape, lines)) for lines in (above, below))
    cells = table.to_html(float_format="{:.5g}".format, na_rep="-")
    # The classes keep a notebook from reading dollar signs in labels as mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore"><p>{head}</p>{cells}<p>{foot}</p></div>'
