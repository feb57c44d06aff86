"""Pieces of HTML. Every function escapes the text that it is given, and takes markup only as `Html`."""

from __future__ import annotations

import html
import io
import re
from collections.abc import Iterable, Mapping, Sequence

import matplotlib as mpl

from jccopf.report.canvas import Chart
from jccopf.report.words import printable

_RASTER_DPI = 170
_TIP = re.compile(r'<a xlink:href="tip:(\d+)"[^>]*>')


class Html(str):
    """Markup that is safe as it stands."""


def joined(parts: Iterable[object]) -> Html:
    return Html("".join(part if isinstance(part, Html) else _escaped(part) for part in parts))


def _escaped(text: object) -> str:
    return "\n".join(html.escape(printable(line)) for line in str(text).split("\n"))


def tag(name: str, *content: object, css: str = "", **attributes: str) -> Html:
    listed = "".join(f' {key}="{_escaped(value)}"' for key, value in (attributes | {"class": css}).items() if value)
    return Html(f"<{name}{listed}>{joined(content)}</{name}>")


def card(title: str, caption: str, *content: object, wide: bool = False, name: str = "") -> Html:
    head = tag("figcaption", tag("h3", title), tag("p", caption) if caption else "")
    return tag("figure", head, *content, css="wide" * wide, id=name)


def table(head: Sequence[str], rows: Iterable[Sequence[object]], numbers: int = 0) -> Html:
    """The last `numbers` columns are set to the right."""

    def row(kind: str, cells: Sequence[object]) -> Html:
        first = len(cells) - numbers
        return tag("tr", *(tag(kind, cell, css="number" * (place >= first)) for place, cell in enumerate(cells)))

    body = tag("tbody", *(row("td", cells) for cells in rows))
    return tag("div", tag("table", tag("thead", row("th", head)) if head else "", body), css="scrolls")


def tiles(figures: Mapping[str, tuple[str, str]]) -> Html:
    """The headline figures, each with a few words below it."""
    each = (tag("div", tag("dt", name), tag("dd", big), tag("dd", small)) for name, (big, small) in figures.items())
    return tag("dl", *each, css="tiles")


def picture(chart: Chart, name: str) -> Html:
    """The chart as inline SVG, whose text can be searched and whose marks have tips."""
    tips: list[str] = []
    for marks, texts in chart.tips:
        # Matplotlib writes no tips, but it does write links, which are then turned into tips.
        marks.set_urls([f"tip:{len(tips) + place}" for place in range(len(texts))])
        tips += texts
    # Laid out once and then fixed, the chart is drawn once where savefig would draw it twice.
    chart.get_layout_engine().execute(chart)  # type: ignore[union-attr]
    chart.set_layout_engine(None)
    written = io.StringIO()
    with mpl.rc_context({"svg.hashsalt": name}):
        chart.savefig(
            written, format="svg", dpi=_RASTER_DPI, metadata=dict.fromkeys(("Creator", "Date", "Format", "Type"))
        )
    svg = written.getvalue()
    svg = svg[svg.index("<svg") :]
    svg = re.sub(r'<g id="[^"]*"', "<g", svg)
    svg = re.sub(r'(?<=<path d=")[^"]*', lambda path: _shorter(path[0]), svg)
    svg = _TIP.sub(lambda link: f"<g>{tag('title', tips[int(link[1])])}", svg.replace("</a>", "</g>"))
    return Html(re.sub(r">\s+<", "><", svg))


def _shorter(path: str) -> str:
    return re.sub(r"(?<=\.\d\d)\d+|\s+(?=[A-Za-z]|$)", "", path)
