"""Events on their way in: their checks, their history, their lateness and the mirror's shifts."""
