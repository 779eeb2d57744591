"""Finding a spot that is surely there."""
