"""A window of a run as a case of its own, put together from the run's tables."""

import numpy as np


def wide(run, table, column):
    """Periods x elements."""
    rows = getattr(run, table)
    return rows.pivot(index="period", columns="id", values=column)[rows["id"].unique()]


def window_case(run, series, window):
    """For a run of single steps, on a series with no `issued`, that starts at the case's time of day."""
    case, time = run.case, run.windows["time"].to_numpy()
    step = np.timedelta64(round(3600 * case.period_hours), "s")
    times = time[window - 1] + step * np.arange(case.periods)
    profiles = case.profiles.iloc[(times - time[0]) // step % len(case.profiles)].reset_index(drop=True)
    profiles[list(series.variables)] = series.forecast[np.searchsorted(series.time, times, side="right") - 1]
    case = case.replace(profiles=profiles, history=None, holdout=None, mixture=None)
    if window == 1:
        return case

    def before(table, column):
        return wide(run, table, column).loc[window - 1]

    stores = case.storages
    return case.replace(
        generators=case.generators.assign(p_start_mw=before("generators", "actual_p_mw").clip(lower=1e-6)),
        storages=stores.assign(
            level_start_t=before("storages", "actual_level_t"), level_end_min_t=stores.level_start_t
        ),
        gas_nodes=case.gas_nodes.assign(pressure_start_bar=before("gas_nodes", "actual_pressure_bar")),
        linepack_end_min_t=run.summary["end_targets"]["linepack_t"],
    )
