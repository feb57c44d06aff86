"""Figs 10 and 11: five-minute windows on the small system."""

from __future__ import annotations

from studies.drawing import Outputs
from studies.setting import Setting
from studies.short_periods import short_system
from studies.windows import components_figure, rates_figure, roll_fits

MINUTES = 5
RIVALS = {"Gaussian": 1, "GMM-2": 2, "GMM-3": 3}


def run(setting: Setting) -> Outputs:
    system, series = short_system(setting, setting.small_case, MINUTES, "trajectory")
    rolled = roll_fits(system, series, RIVALS, setting.sizes.refit_every)
    return {
        "fig10": components_figure(rolled),
        "fig10_windows": rolled.windows,
        "fig11": rates_figure(rolled),
        "fig11_rates": rolled.rates,
        "fig11_means": rolled.means,
    }
