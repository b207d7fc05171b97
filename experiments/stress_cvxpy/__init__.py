"""CVXPY models with known answers, each judged on the expressions that its user wrote."""
