"""The compiled loops, which wire an estimator to the readers of its evidence."""
