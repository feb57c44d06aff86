import ast
import subprocess
import sys
import tomllib
from pathlib import Path

import jccopf_kernels

ROOT = Path(__file__).parents[2]
MANUAL = (ROOT / "docs/kernels.md").read_text(encoding="utf-8")


def project(folder):
    return tomllib.loads((folder / "pyproject.toml").read_text(encoding="utf-8"))["project"]


def test_the_kernels_alone_ask_for_what_jccopf_does_and_import_no_more():
    alone, main = project(ROOT / "kernels"), project(ROOT)
    assert alone["version"] == main["version"] and set(alone["dependencies"]) <= set(main["dependencies"])
    imported = set()
    for file in (ROOT / "kernels/jccopf_kernels").rglob("*.py"):
        for node in ast.parse(file.read_text(encoding="utf-8")).body:
            if isinstance(node, ast.Import):
                imported |= {alias.name.split(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and node.level == 0:
                imported.add(node.module.split(".")[0])
    needs = alone["dependencies"] + alone["optional-dependencies"]["numpyro"]
    assert set(needs) <= set(main["dependencies"])
    assert imported - sys.stdlib_module_names == {need.split(">")[0] for need in needs}


def test_without_numpyro_the_kernels_import_and_the_dirichlet_process_names_the_extra():
    script = "import sys; sys.modules['numpyro'] = None; import jccopf_kernels as k; k.fit_dirichlet_process([[1]])"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=False)
    assert done.stderr.endswith("install the kernels with their extra `numpyro`\n")


def test_the_manual_names_every_export():
    assert [name for name in jccopf_kernels.__all__ if f"`{name}" not in MANUAL] == []


def test_the_manuals_first_example_prints_what_it_says(capsys):
    example = MANUAL.split("```python\n")[1].split("```")[0]
    exec(example, scope := {})
    said = [line.split("# ")[1] for line in example.splitlines() if line.startswith("print")]
    assert said and capsys.readouterr().out.splitlines() == said
    held = scope["errors"] @ scope["b"].T <= scope["room"].value
    assert held.mean(0).min() > 0.94 and abs(held.all(1).mean() - float(said[-1])) < 0.015
