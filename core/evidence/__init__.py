"""Compiled readers of what an estimator made of each event, each with a record of its own."""
