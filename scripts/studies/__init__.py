"""The studies of the paper. Each module in STUDIES has `run(setting)`, which gives its tables and figures by name."""

STUDIES = {
    "rivals": "Table I: robust, scenario and chance-constrained",
    "fits": "Table II, Figs 4-6: one Gaussian, GMM-2, GMM-3 and DPGMM",
    "feasibility": "Table III, Fig 7: the gap of the relaxation, and after each round",
    "gas_network": "Figs 8, 9: fuel and pressures with and without the gas network",
    "rolling_small": "Figs 10, 11: five-minute windows on the small system",
    "gas_loads": "Fig 12: reserves with and without uncertain gas loads",
    "epsilon": "Tables IV, V: cost by network and violation by kind at 10, 5 and 1%",
    "sample_size": "Table VI: nested training samples",
    "stages": "Table VII: time and rounds on the large system",
    "rolling_large": "Figs 13-16: fifteen-minute windows on the large system",
}
WINDS = ("law", "history")
