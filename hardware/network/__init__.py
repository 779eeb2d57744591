"""Sockets: addresses, listeners, and the sources of packets."""
