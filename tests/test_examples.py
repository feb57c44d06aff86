"""The examples in the docstrings run, and give what they show."""

import doctest

import jccopf_kernels
import pytest

import jccopf

MAIN = {
    jccopf: ("solve", "solve_many", "roll", "compare", "cost_function", "plot", "evaluate", "make_case", "ErrorModel"),
    jccopf_kernels: ("mixture_quantile", "linear_quantile", "fit_mixture"),
}
WITH_EXAMPLES = [pytest.param(getattr(package, name), id=name) for package, names in MAIN.items() for name in names]


@pytest.mark.parametrize("function", WITH_EXAMPLES)
def test_the_example_gives_what_it_shows(function):
    example = doctest.DocTestParser().get_doctest(function.__doc__, {}, function.__name__, None, None)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed
