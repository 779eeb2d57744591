"""Timepix3 words with no chunk headers, as a SPIDR board sends them and pymepix saves them."""

import numpy as np

HIT, WORD = 0xB, 8
KNOWN_KINDS = 0x4, 0x5, 0x6, 0x7, HIT

_LEAST_KNOWN = 0.9
# Nanoseconds since 1970 begin with this from 2006 to 2043. No Timepix3 word does.
_KIND_OF_A_DATE = 0x1


def preamble(head: bytes) -> int:
    """The bytes before the first word: pymepix writes the time at which it started."""
    return WORD * (len(head) >= WORD and head[WORD - 1] >> 4 == _KIND_OF_A_DATE)


def is_bare_words(head: bytes) -> bool:
    """Letters look like every kind of word but a hit, so text must be ruled out."""
    words = head[preamble(head) :]
    kinds = np.frombuffer(words, np.uint8)[WORD - 1 :: WORD] >> 4
    is_known = len(kinds) > 0 and np.isin(kinds, KNOWN_KINDS).mean() >= _LEAST_KNOWN
    return bool(is_known and not (words.isascii() and 0 not in words))
