"""One module a method. `registry` and `parameters` declare them without loading torch."""
