"""The program of a case, for tests of the methods themselves."""

from jccopf.chance.extremes import Quantiles
from jccopf.chance.margins import Margins
from jccopf.clock import Clock
from jccopf.limits import formulate
from jccopf.methods.sqp import Sqp
from jccopf.program.builder import Builder, Window


def program_of(case):
    return formulate(Builder(Window(case, Margins(case, Quantiles(case.mixture, 0.05)))))


def optimum_of(case):
    """The case's program, and the point that sqp finds."""
    program = program_of(case)
    return program, Sqp()(program, None, Clock()).point
