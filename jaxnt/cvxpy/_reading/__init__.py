"""From CVXPY's problems and options to plain ones."""
