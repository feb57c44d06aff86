"""Figs 13 to 16: fifteen-minute windows on the large system."""

from __future__ import annotations

from studies.drawing import Outputs, draw_densities, panels, with_legend
from studies.setting import Setting
from studies.short_periods import short_system
from studies.windows import components_figure, rates_figure, roll_fits

MINUTES = 15
RIVALS = {"Gaussian": 1, "GMM-2": 2, "GMM-10": 10}
_FARMS_SHOWN = 3


def run(setting: Setting) -> Outputs:
    system, series = short_system(setting, setting.large_case, MINUTES, "unconditional")
    rolled = roll_fits(system, series, RIVALS, setting.sizes.refit_every)

    errors = system.case.history.errors[:, :_FARMS_SHOWN]
    ends = {"window 1": rolled.mixtures[0], f"window {len(rolled.mixtures)}": rolled.mixtures[-1]}
    title = "The DPGMM's marginals in the first and the last window"
    densities, grid = panels(title, 1, errors.shape[1], "error, MW", "density, 1/MW")
    for farm, axes in enumerate(grid.flat):
        draw_densities(axes, errors[:, farm], ends, farm)
    return {
        "fig13_14": with_legend(densities),
        "fig15": components_figure(rolled),
        "fig15_windows": rolled.windows,
        "fig16": rates_figure(rolled),
        "fig16_rates": rolled.rates,
        "fig16_means": rolled.means,
    }
