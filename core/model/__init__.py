"""What is tracked, as plain data: the light, the detector and the motion."""
