"""The cone program that a model becomes: its parts, its coordinates and its size."""
