"""The flags of `--method ccp`: one for each field of CcpSettings."""

from __future__ import annotations

import argparse
from dataclasses import fields

from jccopf.dispatch.ccp.settings import DIRECTIONS, CcpSettings

_NUMBERS = (
    ("rho", float, "X", "ρ¹, the first price of slack, in typical costs"),
    ("kappa", float, "X", "κ, by which ρ grows after each round"),
    ("rho_max", float, "X", "the most that ρ grows to"),
    ("cost_tolerance", float, "DOLLARS", "δ1, the most that the cost moves in the last round"),
    ("slack_tolerance", float, "X", "δ2, the largest slack at the end, as a share of its terms"),
    ("max_rounds", int, "N", "n_max, the most rounds after the relaxation"),
    ("free_rounds", int, "N", "the MISOCPs after the relaxation, before the directions are held"),
    ("mip_gap", float, "X", "the relative gap at which a MISOCP counts as solved"),
    ("mip_time_limit", float, "SECONDS", "for each MISOCP"),
)
_WITHOUT_A_NUMBER = {"cost_tolerance": "1e-5 of the cost", "free_rounds": "until the exact model holds"}


def add_ccp_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("with --method ccp, where --solver is gurobi, scip or clarabel").add_argument
    add(
        "--directions",
        choices=DIRECTIONS,
        help="binaries in every round (free, as in the paper), in the first rounds only (held), or in none (suggested "
        "by a continuous solve). The default, auto, is held unless the case is too large for SCIP",
    )
    for name, kind, metavar, meaning in _NUMBERS:
        shown = _WITHOUT_A_NUMBER.get(name) or f"{getattr(CcpSettings, name):g}"
        add(f"--{name.replace('_', '-')}", type=kind, metavar=metavar, help=f"{meaning} (default: {shown})")
    add("--no-warm-start", dest="warm_start", action="store_const", const=False, help="give the MISOCPs no start")


def ccp_settings(arguments: argparse.Namespace) -> CcpSettings | None:
    """None where no flag was given."""
    values = {field.name: getattr(arguments, field.name) for field in fields(CcpSettings)}
    given = {name: value for name, value in values.items() if value is not None}
    return CcpSettings(**given) if given else None
