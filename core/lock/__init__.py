"""The rare decisions: when to search, lock, rescue, coast and refit."""
