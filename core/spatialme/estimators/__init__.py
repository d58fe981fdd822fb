"""One module per method, each with `estimate(problem, options)`."""
