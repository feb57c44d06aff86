"""What a terminal or a notebook shows: progress bars, short and HTML reprs, and a mixture's plot."""

import io
import logging
import sys
from html.parser import HTMLParser

import numpy as np
import pytest
from jccopf_kernels import MixtureFit
from scipy.stats import norm

import jccopf
from jccopf import progress

MARKUP = '<script>alert("x")</script> $a$'


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags = set()
        self.text = ""
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)

    def handle_data(self, data):
        self.text += data


@pytest.fixture(scope="module")
def case():
    demo = jccopf.demo_case()
    profiles = demo.profiles.iloc[:2]
    return demo.replace(name=MARKUP, periods=2, history=None, profiles=profiles, mixture=demo.mixture.select(slice(2)))


@pytest.fixture
def stderr_as(monkeypatch):
    def redirect(stream):
        monkeypatch.setattr(progress, "_DELAY_SECONDS", 0)
        monkeypatch.setattr(sys, "stderr", stream)
        return stream

    return redirect


@pytest.mark.parametrize(
    ("work", "end"),
    [
        (lambda case: jccopf.roll(case, case.holdout, 3), "3/3"),
        (lambda case: jccopf.roll(case, case.holdout, 4, stretches=2, workers=0), "4/4"),
        (lambda case: jccopf.compare(case, case.holdout, 3, policies="chance,rule", workers=0), "6/6"),
        (lambda case: jccopf.solve_many(case, epsilon=[0.05, 0.1]), "2/2"),
    ],
    ids=["roll", "stretches", "compare", "solve_many"],
)
def test_long_work_shows_one_bar_with_the_time_left(case, stderr_as, work, end):
    terminal = stderr_as(Terminal())
    work(case)
    assert terminal.getvalue().count("\n") == 1
    assert f"{end} [" in terminal.getvalue() and "<00:00" in terminal.getvalue()


def test_a_log_file_and_a_quiet_run_get_no_bar(case, stderr_as, caplog):
    log_file = stderr_as(io.StringIO())
    jccopf.roll(case, case.holdout, 1)
    terminal = stderr_as(Terminal())
    with caplog.at_level(logging.WARNING, "jccopf"):
        jccopf.roll(case, case.holdout, 1)
    assert log_file.getvalue() == terminal.getvalue() == ""


def test_a_users_text_stays_text(case):
    result = jccopf.solve(case)
    named = jccopf.Mixture((MARKUP,), np.ones((1, 1)), np.full((1, 1, 1), 3.0), np.full((1, 1, 1, 1), 4.0))
    for subject, fact in (
        (case, "generators3"),
        (result, f"${result.cost:,.2f}"),
        (jccopf.roll(case, case.holdout, 1), "1 of 1 windows"),
        (named, "mean 3, standard deviation 2"),
        (jccopf.ErrorModel(MARKUP), "not fitted"),
    ):
        page = Page(subject._repr_html_())
        assert page.tags <= {"div", "strong", "table", "tr", "th", "td"}
        assert MARKUP in page.text and fact in page.text
        assert len(repr(subject)) < 250


def test_a_fit_is_shown_without_its_arrays():
    of_candidates = (np.arange(1, 21), *[np.ones(20)] * 4, np.ones(20, bool))
    fit = MixtureFit(np.ones((20, 20)), np.zeros((20, 20, 3)), np.zeros((20, 20, 3, 3)), *of_candidates)
    assert len(repr(fit)) < 160 and "(20, 20, 3)" in repr(fit)
    assert "(20, 20, 3)" in Page(fit._repr_html_()).text


def test_a_mixture_is_plotted_as_its_densities():
    means = np.array([[[-10.0, 0], [20, 0]]])
    covariances = np.array([[np.diag([25.0, 0]), np.diag([100.0, 0])]])
    figure = jccopf.plot(jccopf.Mixture((MARKUP, "certain"), np.array([[0.3, 0.7]]), means, covariances))
    (errors, density), spike = (axes.lines[0].get_data() for axes in figure.axes)
    assert density == pytest.approx(0.3 * norm.pdf(errors, -10, 5) + 0.7 * norm.pdf(errors, 20, 10))
    assert np.trapezoid(spike[1], spike[0]) == pytest.approx(1)
    assert figure._repr_png_().startswith(b"\x89PNG")
