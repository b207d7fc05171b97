"""Problems and their checks, free of the solver's code. The tests use them too."""
