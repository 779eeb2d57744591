"""Fitting the scene to recent events."""
