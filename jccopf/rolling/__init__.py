"""Rolling horizons."""
