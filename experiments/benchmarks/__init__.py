"""What jaxnt costs, beside other solvers and layers."""
