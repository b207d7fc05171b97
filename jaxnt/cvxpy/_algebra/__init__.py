"""Sparse maps, the coordinates of cones, and what dense work may cost."""
