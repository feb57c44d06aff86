"""The manual's commands and examples run, and its links lead somewhere."""

import re
import shlex
import shutil
from pathlib import Path

import pytest

import jccopf
from jccopf.cli.main import build_parser, main

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


def commands(page):
    lines = "".join(blocks(page, "sh")).replace("\\\n", " ").splitlines()
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("jccopf ")]


def test_the_tutorial_runs_from_its_files_to_a_report(tmp_path, monkeypatch):
    page = ROOT / "docs/tutorial.md"
    monkeypatch.chdir(shutil.copytree(ROOT / "docs/tutorial", tmp_path / "work"))
    for words in commands(page):
        assert main(words) == 0, words
    exec(blocks(page, "python")[0], {})
    assert jccopf.read_result("cheaper").cost < jccopf.read_result("result").cost
    assert Path("result/report.html").stat().st_size > 50_000
    assert Path("pressures.png").exists()


@pytest.mark.parametrize("name", ["python.md", "solving.md"])
def test_the_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scope = {}
    for code in blocks(ROOT / "docs" / name, "python"):
        exec(code, scope)
    assert scope["result"].status == "solved"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_commands_parse_and_links_lead_somewhere(page):
    for words in commands(page):
        assert build_parser(words[:1]).parse_args(words).command == words[0]
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_the_readmes_code_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scope = {}
    for code in blocks(ROOT / "README.md", "python"):
        exec(code, scope)
    assert scope["comparison"].table["status"].tolist() == ["solved", "solved"]
    assert scope["result"].gradient.epsilon < 0
    reserve = scope["linear_quantile"](0.95, [-1, -1], scope["mixture"])
    assert (-scope["errors"].sum(axis=1) > reserve).mean() == pytest.approx(0.05, abs=0.015)


def test_the_version_is_the_same_everywhere():
    for name in ("pyproject.toml", "kernels/pyproject.toml", "CITATION.cff", "CHANGELOG.md"):
        version = re.search(r'^(?:version = "|version: |## )([\d.]+)', (ROOT / name).read_text("utf-8"), re.MULTILINE)
        assert version[1] == jccopf.__version__, name


def test_the_readme_gives_the_test_command_that_ci_runs():
    assert blocks(ROOT / "README.md", "sh")[1].strip() in (ROOT / ".ci/run").read_text(encoding="utf-8")
