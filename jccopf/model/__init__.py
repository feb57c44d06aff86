"""The gas-power flow as cvxpy components that every method shares."""
