"""Models at the sizes that people solve by the thousand, through `jaxnt.cvxpy.Layer`."""
