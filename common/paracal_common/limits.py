"""Sizes past which a file header or a request is refused, before memory is allocated."""

MAX_ANTENNAS = 1024
MAX_SUBBANDS = 8192
MAX_CHANNELS = 2**18
"""In a visibility file, before they are averaged into subbands."""
MAX_LISTED_ANTENNAS = 2**16
"""Rows of a visibility file's tables, which may list antennas that have no data."""
MAX_TIME_SLOTS = 100_000
MAX_RECORDS = 2**23
"""Time slots times subbands."""
MAX_POLARISATIONS = 2
MAX_COMPONENTS = 256
"""Point components in a sky, fitted weak sources included."""
MAX_CALIBRATOR_COMPONENTS = MAX_COMPONENTS - 64
"""Those of calibrators, which leave room for the most weak sources that may be asked for."""
MAX_DICTIONARY = 2**23
"""Entries in one dictionary."""
MAX_TERMS = 8
MAX_TEXT_BYTES = 8 * 2**20
"""An antenna table or a sky model."""
MAX_INPUTS = 100_000
"""Names or patterns in a job, and files that they match at one agent."""
MAX_NAME_LENGTH = 4096
MAX_MESSAGE_BYTES = 64 * 2**20
MAX_OPEN_SOLVES = 256
"""At one agent."""
