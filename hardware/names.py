"""File names as text."""


def printable(name: str) -> str:
    """With a replacement character for each byte of a name that is not UTF-8."""
    return name.encode(errors="surrogateescape").decode(errors="replace")
