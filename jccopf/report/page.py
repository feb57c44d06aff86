"""The HTML page: one file, with no script and nothing to fetch."""

from __future__ import annotations

from importlib import resources
from pathlib import Path

from jccopf import __version__
from jccopf.files.atomic import require_writable_file, write_bytes
from jccopf.files.documents import FORMAT
from jccopf.files.report_file import NAME, OPENING, is_report
from jccopf.files.text import StrPath, as_path
from jccopf.report import facts
from jccopf.report.canvas import Chart, own_look
from jccopf.report.markup import Html, card, joined, picture, tag, tiles
from jccopf.report.plots import PLOTS, Subject, charts
from jccopf.result.result import Result
from jccopf.result.run import Run

_SECTIONS = ("Cause", "Power", "Gas", "Uncertainty", "Prices and costs", "Binding limits", "Networks", "Solver")
# By these first bytes a later report knows that it may take the file's place.
_HEAD = f"""{OPENING}"{FORMAT}">
<head>
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<meta name="viewport" content="width=device-width, initial-scale=1">
"""


def write_report(result: Result | Run | StrPath, path: StrPath | None = None) -> Path:
    """Write one HTML page about a result or a rolling run, or its folder, and return the page's path.

    path: by default report.html, in the given folder or else in the current one. Only a report is ever replaced.
    """
    folder = Path() if isinstance(result, Result | Run) else as_path(result)
    target, subject = folder / NAME if path is None else as_path(path), Subject(result)
    require_writable_file(target, "report", is_report)
    write_bytes(target, _page(subject).encode())
    return target


def _figure(name: str, chart: Chart) -> Html:
    drawn = tag("div", picture(chart, name), css="picture")
    return card(PLOTS[name].title, chart.caption, drawn, wide=chart.is_wide, name=name)


def _page(subject: Subject) -> str:
    source = subject.source
    told = facts.of_result(source) if isinstance(source, Result) else facts.of_run(source)
    with own_look():
        cards = [(PLOTS[name].section, _figure(name, chart)) for name, chart in charts(subject)]
    sections = {title: own for title in _SECTIONS if (own := [part for at, part in cards + told.cards if at == title])}
    anchors = {title: f"on-{title.lower().replace(' ', '-')}" for title in sections}
    header = tag(
        "header",
        tag("h1", source.case.name),
        tag("span", told.status, css=f"status {'good' if told.is_good else 'bad'}"),
        tag("p", told.sentence),
        tag("p", facts.elements(source.case), css="elements"),
        tiles(told.tiles) if told.tiles else "",
        *(tag("p", note, css="note") for note in told.notes),
    )
    body = (
        header,
        tag("nav", *(tag("a", title, href=f"#{anchor}") for title, anchor in anchors.items())),
        tag("main", *(tag("section", tag("h2", title), *own, id=anchors[title]) for title, own in sections.items())),
        tag("footer", f"Written by jccopf {__version__}. Rest the pointer on a network to see an element's name."),
    )
    style = Html(resources.files(__package__).joinpath("page.css").read_text("utf-8"))
    head = joined([tag("title", f"{source.case.name} · jccopf report"), tag("style", style)])
    return f"{_HEAD}{head}\n</head>\n{tag('body', *body)}\n</html>\n"
