import functools
import re
from html.parser import HTMLParser

import pytest
import small_cases

import jccopf

ODD_IDS = {
    "ccgt": "<script>alert(1)</script>",
    "ocgt": r"$\frac{$ a_b",
    "coal": "_=1+1",
    "l12": '=HYPERLINK("x")',
    "l45": "$x^2$ & 风电",
    "b1": "</svg><img src=x onerror=alert(2)>",
    "n4": "--><b>&amp;",
    "s4": "@SUM(A1)",
}
ODD_NAME = "</title><script>alert(3)</script>"


class Page(HTMLParser):
    """The tags and the text of a page, as a parser sees them."""

    def __init__(self, path):
        super().__init__()
        self.tags, self.texts, self.source = [], [], path.read_text("utf-8")
        self.feed(self.source)
        self.plots = [given["id"] for name, given in self.tags if name == "figure" and "id" in given]
        self.text = "\n".join(self.texts)

    def handle_starttag(self, name, attributes):
        self.tags.append((name, dict(attributes)))

    def handle_data(self, text):
        if self.lasttag != "style":
            self.texts.append(text)


@pytest.fixture
def page_of(tmp_path):
    def written(result):
        page = Page(jccopf.write_report(result, tmp_path / "page.html"))
        assert not re.search(r"\b(nan|inf|None)\b", page.text)
        return page

    return written


@pytest.fixture(scope="session")
def solved():
    """The result of one of the small cases, solved once."""
    return functools.cache(lambda name: jccopf.solve(small_cases.SMALL_CASES[name]()))


@pytest.fixture(scope="session")
def odd(tmp_path_factory):
    """A stored result whose ids and name look like markup and formulas, with its page."""
    case, folder = small_cases.short(), tmp_path_factory.mktemp("odd") / "result"
    names = ("buses", "lines", "generators", "loads", "wind_farms", *small_cases.GAS_TABLES)
    tables = {name: getattr(case, name).reset_index().replace(ODD_IDS) for name in names}
    result = jccopf.solve(case.replace(name=ODD_NAME, **tables))
    result.write(folder)
    page = Page(jccopf.write_report(folder))
    return {"result": result, "folder": folder, "page": page, "ids": ODD_IDS, "name": ODD_NAME}
