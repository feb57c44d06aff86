from dataclasses import replace

from small_cases import short
from test_manual import ROOT, commands

import jccopf
from jccopf.cli.main import main


def test_the_commands_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    case = short()
    case.replace(mixture=replace(case.mixture, autocorrelation=(0.88, 0.76))).write("my-case")
    for words in commands(ROOT / "docs/guarantees.md"):
        assert main(words) == 0, words
    each, period, horizon = (jccopf.read_result(name) for name in ("each", "period", "horizon"))
    assert each.cost < period.cost < horizon.cost
    assert jccopf.read_result("safer-lines").summary["epsilon_for"] == {"line": 0.01}
    assert "In each period, any limit at all breaks" in jccopf.write_report("period").read_text("utf-8")
