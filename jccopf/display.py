"""What a notebook shows of an object: a heading and a few labelled values. All that they hold stays text."""

from __future__ import annotations

from collections.abc import Iterable
from html import escape

_CELL = 'style="text-align: left; white-space: pre-line"'


def html_summary(heading: str, rows: Iterable[tuple[str, object]]) -> str:
    """The class `tex2jax_ignore` and its successor keep a notebook from reading $…$ as mathematics."""
    body = "".join(
        f"<tr><th {_CELL}>{escape(label)}</th><td {_CELL}>{escape(str(value))}</td></tr>" for label, value in rows
    )
    return f'<div class="tex2jax_ignore mathjax_ignore"><strong>{escape(heading)}</strong><table>{body}</table></div>'
