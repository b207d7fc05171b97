"""The work before and after each solve, which joins reductions and answer."""
