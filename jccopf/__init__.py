"""Chance-constrained optimal gas-power flow, with the errors learned from a forecast history."""

from __future__ import annotations

import importlib
from typing import Any

__version__ = "0.2.0"

# Loaded on first use, so that `jccopf --help` imports neither JAX nor cvxpy.
_HOMES = {
    "Case": "case.case",
    "Backtest": "uncertainty.backtesting",
    "ErrorModel": "uncertainty.model",
    "backtest": "uncertainty.backtesting",
    "persistence_forecasts": "uncertainty.persistence",
    "read_model": "uncertainty.model",
    "History": "case.history",
    "InputError": "errors",
    "JccopfError": "errors",
    "JccopfWarning": "errors",
    "Mixture": "mixture",
    "NotSolvedError": "errors",
    "import_case": "importers.convert",
    "demo_case": "case.demo",
    "generate_case": "case.generate",
    "make_case": "case.case",
    "read_case": "case.read",
    "read_history": "case.history_file",
    "SeriesFormat": "timeseries.format",
    "read_mixture": "mixture",
    "Result": "result.result",
    "read_result": "result.result",
    "Gradient": "result.gradient",
    "NoGradientError": "result.gradient",
    "cost_function": "differentiable",
    "solve": "pipeline",
    "solve_many": "sweep.batch",
    "scale_case": "case.scaling",
    "CcpSettings": "options",
    "Commitment": "committing",
    "commit": "committing",
    "Evaluation": "result.evaluation",
    "evaluate": "result.evaluation",
    "plot": "report.plots",
    "write_report": "report.page",
    "Roller": "rolling.live",
    "Run": "result.run",
    "read_run": "result.run",
    "roll": "sweep.stretches",
    "compare": "sweep.comparing",
    "Comparison": "result.comparison",
    "read_comparison": "result.comparison",
}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'jccopf' has no attribute {name!r}")
    return getattr(importlib.import_module(f"jccopf.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
