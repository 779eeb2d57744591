"""Frames of counts: sampled for search, lock and learning, and weighed whole for the position."""
