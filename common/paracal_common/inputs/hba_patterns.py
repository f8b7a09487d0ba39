"""Which element of each HBA tile is switched on for all-sky data."""

import re

import numpy as np

from paracal_common.arrays import Array
from paracal_common.errors import InputError

# LOFAR's standard patterns, with one hexadecimal digit for each tile.
_PATTERNS = {
    "Generic_Int_201512": (
        "053183cfadb5cc52a8035140b6249ef375df565cf711e949"
        "393d7e7e28801422cf576ac33c7460591aab5b797644f41f"
    ),
    "Generic_Core_201512": "0a43e0553da3c27f6e75790f" * 2,
    "Generic_Remote_201512": "0dc4bb7827b2a26383171fd1b1c7af82cd9d455c559bfc2f",
}


def active_elements(given: str, n_tiles: int, first: int, in_station: int) -> Array:
    """(tile,), for `n_tiles` from the `first` of a station's. `given` is a list or a name."""
    words = re.findall(r"[^\s,;\[\]]+", given)
    named = {name.lower(): digits for name, digits in _PATTERNS.items()}
    if digits := named.get(given.strip().lower().replace("-", "_")):
        if len(digits) != in_station:
            raise InputError(
                f"--hba-elements: {given.strip()} is a pattern for {len(digits)} tiles, but the "
                f"station has {in_station}. Name the pattern for its kind of station."
            )
        return np.array([int(digit, 16) for digit in digits[first : first + n_tiles]])
    if len(words) not in (1, n_tiles) or not all(re.fullmatch(r"0?[0-9]|1[0-5]", w) for w in words):
        raise InputError(
            f"--hba-elements: give one element from 0 to 15 for each of the {n_tiles} tiles, one "
            f"for all, or a pattern: {', '.join(_PATTERNS)}. It has {len(words)} entries."
        )
    return np.broadcast_to(np.array(words, int), n_tiles)
