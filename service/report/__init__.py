"""`photonlock report`: how steady the beam was, in memory that does not grow with the recording."""
