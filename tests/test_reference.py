"""Whatever is declared or written has a description in the reference, and the committed pages are fresh."""

import sys
from pathlib import Path

import pytest

import jccopf
from jccopf.cli.main import COMMANDS, main
from jccopf.elements import ELEMENTS
from jccopf.elements.columns import Number
from jccopf.result import run, summary

sys.path.insert(0, str(Path(__file__).parents[1] / "scripts"))
import reference_tables as reference

page = reference.page


@pytest.mark.parametrize("name", reference.PAGES)
def test_the_committed_page_is_fresh(name):
    assert (reference.FOLDER / name).read_text(encoding="utf-8") == page(name), f"Run `{reference.COMMAND}`."


def test_a_column_is_given_with_its_bounds_and_its_blank():
    assert "| `cost_2` | $/h for each MW² of output | ≥ 0 | 0 |" in page("cases.md")
    assert "| `shed_cost` | $/t | a number | no shedding |" in page("cases.md")


def test_every_output_column_is_described():
    text = page("outputs.md")
    assert [name for names in run.run_tables().values() for name in names if f"`{name}`" not in text] == []


@pytest.mark.parametrize(
    ("name", "part", "more"), [("cases.md", "columns", Number("x")), ("outputs.md", "results", "x")]
)
def test_a_column_with_no_description_fails(name, part, more, monkeypatch):
    monkeypatch.setattr(ELEMENTS["wells"], part, (*getattr(ELEMENTS["wells"], part), more))
    with pytest.raises(LookupError, match="x "):
        page(name)


def test_what_a_result_and_a_run_really_hold_is_described():
    case = jccopf.demo_case()
    result = jccopf.solve(case, mixture=case.mixture)
    assert result.summary.keys() - reference.entries(summary).keys() == set()
    for table in reference.BESIDE_A_DISPATCH:
        assert set(getattr(result, table)) <= reference.entries(getattr(jccopf.Result, table)).keys()
    rolled = jccopf.roll(case, case.holdout, windows=1, mixture=case.mixture, settle="ramps")
    assert rolled.summary.keys() - reference.entries(run).keys() == set()


@pytest.mark.parametrize("command", COMMANDS)
def test_each_command_prints_its_help_and_has_its_section(command, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([command, "--help"])
    assert COMMANDS[command][:30] in capsys.readouterr().out
    assert f"## `jccopf {command}`" in page("commands.md")
