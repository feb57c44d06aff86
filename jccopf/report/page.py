"""The HTML page: one file, with no script and nothing to fetch. Its words are in templates/."""

from __future__ import annotations

import io
import os
import re
from pathlib import Path
from typing import NamedTuple

import jinja2
import matplotlib as mpl
import numpy as np
import pandas as pd
from markupsafe import Markup, escape

from jccopf import __version__
from jccopf.case.uncertain import spans
from jccopf.elements.generators import Generators
from jccopf.elements.wind_farms import WindFarms
from jccopf.errors import InputError, NotSolvedError, counted
from jccopf.files.atomic import require_writable_file, write_bytes
from jccopf.files.documents import FORMAT
from jccopf.files.folders import REPORT, REPORT_OPENING, folder_kind, is_report
from jccopf.files.text import StrPath, as_path
from jccopf.program.layout import unit_of
from jccopf.report import canvas, comparison, kinds, uncertainty
from jccopf.report.canvas import Chart, amount, label, number, own_look, percent
from jccopf.report.operation import Subject
from jccopf.report.plots import charts
from jccopf.result.carriers import farms_called
from jccopf.result.comparison import KIND as COMPARISON
from jccopf.result.comparison import MEASURES, Comparison, against_cheapest, as_cheap_as, read_comparison
from jccopf.result.finer import JUDGES, Judgement, chosen_judges, judgement
from jccopf.result.result import Result, schedule_of
from jccopf.result.run import Run
from jccopf.result.summary import outages_held, proved_gap, sampled_rate

_MOST_ROWS = 20
_RASTER_DPI = 170
_COST = re.compile(r"−?\$\d+(?:,\d{3})*")
_TIP = re.compile(r'<a xlink:href="tip:(\d+)"[^>]*>')
# Digits past a hundredth of a point, and spaces before a command, only make the page larger.
_NEEDLESS_IN_PATHS = re.compile(r"(?<=\.\d\d)\d+|\s+(?=[A-Za-z]|$)")


def write_report(result: Result | Run | Comparison | StrPath, path: StrPath | None = None, **finer: bool) -> Path:
    """Write one HTML page about a result, a rolling run or a comparison, or its folder, and return its path.

    path: by default report.html, in the given folder or else in the current one. Only a report is ever replaced.
    finer: as for `evaluate`. What was solved in finer physics is judged in it anyway; a run is judged as it went.
    """
    folder = Path() if isinstance(result, Result | Run | Comparison) else as_path(result)
    if isinstance(result, str | os.PathLike) and folder_kind(folder) == COMPARISON:
        result = read_comparison(folder)
    subject = result if isinstance(result, Comparison) else Subject(result)
    target = as_path(path or folder / REPORT)
    require_writable_file(target, "report", is_report)
    html = _page(subject, chosen_judges(finer)) if isinstance(subject, Subject) else _comparison_page(subject)
    write_bytes(target, html.encode())
    return target


def _judgements(source: Result | Run, asked: list[str]) -> list[Judgement]:
    """The findings of each finer simulation. One that fails stops the page only if it was `asked` for."""
    settings = source.summary if isinstance(source, Result) else source.summary["settings"]
    judgements = []
    for name in (name for name in JUDGES if name in asked or settings.get(name)):
        try:
            result = source if isinstance(source, Result) else source.realised
            if result.status == "solved" or result is not source:
                judgements.append(judgement(name, result.case, schedule_of(result)))
        except (InputError, NotSolvedError) as error:
            if name in asked:
                raise
            judgements.append(Judgement(name, {}, [("not judged", str(error))], pd.DataFrame()))
    return judgements


def _page(subject: Subject, judges: list[str]) -> str:
    source = subject.source
    case = source.case
    with own_look():
        figures = [_figure(name, chart, entry.section, entry.title) for name, entry, chart in charts(subject)]
    counts = {element: len(getattr(case, table)) for table, element in kinds.element_names().items()}
    farms = farms_called(case)
    counts = {f"{farms} farm" if element == WindFarms.element else element: count for element, count in counts.items()}
    return _render(
        "result.html" if isinstance(source, Result) else "run.html",
        source=source,
        case=case,
        summary=source.summary,
        figures=figures,
        counts=counts,
        judgements=_judgements(source, judges),
        farms=farms,
        starts_cost=_starts_cost(source),
    )


def _starts_cost(source: Result | Run) -> float:
    """What the starts and stops cost, which the cost of a dispatch leaves out."""
    if isinstance(source, Run):
        return source.summary.get("start_cost") or 0.0
    units = Generators.of(source.case)
    return float(units.switching_cost(units.on).sum())


def _comparison_page(source: Comparison) -> str:
    best, rows = against_cheapest(source)
    figures = []
    totals = None
    if len(rows):
        day = comparison.worst_day(source)
        totals = day.groupby("policy", sort=False)[list(MEASURES)].sum()
        with own_look():
            figures = [_figure(*chart) for chart in comparison.charts(source, day)]
    context = {"best": best, "tied": as_cheap_as(rows, best), "rows": rows, "day": totals}
    return _render("comparison.html", summary=source.summary, figures=figures, **context)


def _render(template: str, **context: object) -> str:
    """A page from a template that extends page.html. All that it prints stays text, unless it is `Markup`."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("jccopf.report"),
        autoescape=True,
        finalize=_text,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters |= {
        words.__name__: words for words in (amount, counted, dollars, number, outages_held, percent, proved_gap)
    }
    environment.filters |= {"promised": uncertainty.promised, "sampled_rate": sampled_rate, "unbroken": _unbroken}
    # By its opening a later report knows that it may take the file's place.
    environment.globals |= {"opening": Markup(f'{REPORT_OPENING}"{FORMAT}">'), "version": __version__}
    environment.globals |= {"by_limit": _by_limit, "most_rows": _MOST_ROWS}
    return environment.get_template(template).render(context)


def _figure(name: str, chart: Chart, section: str, title: str) -> dict[str, object]:
    """A chart as one of a page's `figures`. To be used within `own_look`."""
    return {
        "name": name,
        "section": section,
        "title": title,
        "caption": chart.caption,
        "is_wide": chart.is_wide,
        "picture": _picture(chart, name),
    }


def _text(value: object) -> Markup:
    """A value as HTML text: escaped, and with its line breaks but no other control characters."""
    if isinstance(value, Markup):
        return value
    return escape("\n".join(map(canvas.printable, str(value).split("\n"))))


def _unbroken(value: object) -> Markup:
    """A value as HTML text, in which no cost may break across two lines."""
    return Markup(_COST.sub(r'<span class="cost">\g<0></span>', str(_text(value))))


def dollars(value: float) -> str:
    """Whole dollars, with the sign before the symbol."""
    sign = "−" if round(value) < 0 else ""
    return f"{sign}${abs(value):,.0f}"


def _picture(chart: Chart, name: str) -> Markup:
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
    svg = re.sub(r'(?<=<path d=")[^"]*', lambda path: _NEEDLESS_IN_PATHS.sub("", path[0]), svg)
    svg = _TIP.sub(lambda link: f"<g><title>{_text(tips[int(link[1])])}</title>", svg.replace("</a>", "</g>"))
    return Markup(re.sub(r">\s+<", "><", svg))


class _LimitRows(NamedTuple):
    """One limit of one element, as a row of a table on the page."""

    cells: list[str]  # the element, the limit, and its periods or windows
    rows: pd.DataFrame
    unit: str


def _by_limit(frame: pd.DataFrame, weight: str, step: str) -> tuple[list[_LimitRows], str]:
    """The limits with the largest sums of the column `weight`, and a sentence on how many are left out."""
    groups = frame.assign(size=frame[weight].abs()).groupby(["table", "id", "limit"], sort=False)
    element_names = {**kinds.element_names(), "islands": "island of bus"}
    limits = []
    for table, name, limit in groups["size"].sum().nlargest(_MOST_ROWS).index:
        rows = groups.get_group((table, name, limit))
        element = f"{element_names.get(table, table)} {label(name, 48)}" if name else f"all {table}"
        when = spans(np.unique(rows[step].to_numpy(int))).partition(" ")[2]
        limits.append(_LimitRows([element, limit, when], rows, unit_of(limit)))
    return limits, f" Shown: {len(limits)} of {groups.ngroups:,}." if groups.ngroups > len(limits) else ""
