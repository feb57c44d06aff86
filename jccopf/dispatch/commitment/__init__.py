"""Which units run: a MILP, tightened until the exact dispatch agrees with it."""
