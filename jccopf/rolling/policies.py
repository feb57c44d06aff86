"""The ways of planning that `compare` sets side by side. Each is a few keywords of `roll`."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from jccopf.errors import InputError, require_choice
from jccopf.options import Options


class Policy(NamedTuple):
    keywords: Mapping[str, Any]  # of `roll`, which the policy sets itself
    exclusive_options: tuple[str, ...] = ()  # the user's options that go only to the policies which list them
    varied_option: str | None = None  # the one of those that may have several values, for a run each


POLICIES = {
    "chance": Policy({}, ("epsilon", "epsilon_for", "guarantee", "error_model"), varied_option="epsilon"),
    "rule": Policy({"uncertainty": "rule"}, ("reserve_rule",), varied_option="reserve_rule"),
    "deterministic": Policy({"uncertainty": "deterministic"}),
    "perfect": Policy({"uncertainty": "deterministic", "foresight": True}),
    "robust": Policy({"uncertainty": "robust"}),
    "scenario": Policy({"uncertainty": "scenario"}, ("scenarios",)),
    "corrected": Policy({"uncertainty": "deterministic", "correct_forecasts": True}, ("error_model",)),
}
# `corrected` is not compared by default. It shows how much of the gain of chance constraints is due to their
# better forecast.
DEFAULT_POLICIES = tuple(name for name in POLICIES if name != "corrected")


def policy_runs(policies: str | Iterable[str], options: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """The keywords of each run, by its name. Every option is checked."""
    chosen = list(dict.fromkeys(str(name).lower() for name in _as_list("policies", policies)))
    for name in chosen:
        require_choice("A policy", name, POLICIES)
    for option, value in options.items():
        if any(option in policy.keywords for policy in POLICIES.values()):
            raise InputError(f"Each policy sets {option} itself. Choose among the policies: {', '.join(POLICIES)}.")
        owners = _policies_taking(option)
        if value is not None and not set(owners) & set(chosen):
            raise InputError(f"{option} is for the policy {owners[0]}, which is not among those compared.")

    runs: dict[str, dict[str, Any]] = {}
    for name in chosen:
        runs |= _runs_of(name, {key: value for key, value in options.items() if name in _policies_taking(key)})
    return runs


def _policies_taking(option: str) -> list[str]:
    return [name for name, policy in POLICIES.items() if option in policy.exclusive_options] or list(POLICIES)


def options_of(keywords: Mapping[str, Any]) -> Options:
    """The options among a run's keywords, checked."""
    return Options.given_to("roll", **{name: value for name, value in keywords.items() if name != "foresight"})


def _runs_of(name: str, options: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """One run under the policy's name, or several, such as chance-0.05 and chance-0.01."""
    policy = POLICIES[name]
    keywords = options | dict(policy.keywords)
    varied = policy.varied_option
    if varied is None or varied not in options:
        options_of(keywords)
        return {name: keywords}
    variants = [keywords | {varied: value} for value in _as_list(varied, options[varied])]
    runs = {f"{name}-{getattr(options_of(variant), varied)}": variant for variant in variants}
    return runs if len(runs) > 1 else {name: variants[-1]}


def _as_list(name: str, value: Any) -> list[Any]:
    """Read one value, a list of them, or a text with commas between them."""
    if isinstance(value, str):
        return [part.strip() for part in value.split(",")]
    values = list(value) if isinstance(value, Iterable) else [value]
    if not values:
        raise InputError(f"{name} is an empty list.")
    return values
