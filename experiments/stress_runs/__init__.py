"""Many hard problems with known answers, on which no claim may be false."""
