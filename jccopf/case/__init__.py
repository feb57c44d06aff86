"""A case: its tables, their checks, its grid and its histories."""
