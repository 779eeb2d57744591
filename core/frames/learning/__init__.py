"""The jobs that learn from frames. Each is a pure function of a few of them."""
