"""The learner's jobs. Each takes a snapshot of the loop's state, and gives a proposal."""
