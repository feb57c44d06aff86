"""The two networks of a generated case. Each is sized around an operating point, so that it is feasible."""
