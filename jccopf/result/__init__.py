"""Stored results, and the checks of them."""
