"""Sizes past which a file header or a request is refused, before memory is allocated."""

MAX_ANTENNAS = 1024
MAX_SUBBANDS = 8192
MAX_TIME_SLOTS = 100_000
MAX_POLARISATIONS = 2
MAX_COMPONENTS = 256
"""Point components in a sky, fitted weak sources included."""
MAX_DICTIONARY = 2**23
"""Entries in one dictionary."""
MAX_TERMS = 8
MAX_TEXT_BYTES = 8 * 2**20
"""An antenna table or a sky model."""
