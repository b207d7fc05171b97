"""The steps from a cone program to a standard form and back, behind one interface."""
