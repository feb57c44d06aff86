"""The components of the gas network."""
