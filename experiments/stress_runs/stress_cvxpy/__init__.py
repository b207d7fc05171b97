"""CVXPY models with planted answers, each judged on the expressions that its user wrote."""
