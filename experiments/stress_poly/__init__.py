"""Polynomial problems with known minima: no certificate and no bound may be false."""
