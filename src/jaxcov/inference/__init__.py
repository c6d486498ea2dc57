"""Standard errors, intervals, tests and the bootstrap, for any estimator that can refit."""
