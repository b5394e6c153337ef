"""Scripts that run without any data file: `./dev example NAME`."""
