"""Cameras, stages and analog outputs that Micro-Manager drives, through pymmcore-plus.

A device can be opened only once. So the camera owns the core, and a stage borrows it.
"""
