"""Sorting the samples of many inputs into time slots of rising frequency."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from paracal_common.arrays import Array
from paracal_common.inputs.matrices import check_sizes
from paracal_common.inputs.recording import still_writing
from paracal_common.model.listing import Listing

_FREQUENCY_DECIMALS = 2


@dataclass(frozen=True)
class Slots:
    """Where each (slot, subband) is stored: indices of a listing, and within it."""

    frequency_hz: Array
    """(subband,), rising."""
    listing: Array
    """-1 where the slot has no sample of the subband."""
    time: Array
    subband: Array
    time_unix_s: Array


def find_duplicates(listings: Sequence[Listing]) -> tuple[list[Array], list[str]]:
    """For each listing, the subbands that no earlier one repeats; and a warning for the rest,
    and for each input that is still being written."""
    if all(listing.unfinished for listing in listings):
        raise still_writing(listings[0].name)
    files: dict[Hashable, str] = {}
    subbands: dict[Hashable, str] = {}
    fresh, warnings = [], []
    for listing in listings:
        keep = np.ones(len(listing.frequency_hz), bool)
        histories = tuple(map(listing.history, range(len(keep))))
        whole = (listing.fingerprint, histories)
        original = files.get(whole)
        files.setdefault(whole, listing.name)
        if original is not None:
            keep[:] = False
        else:
            for subband, key in enumerate(zip(listing.digest.tolist(), histories, strict=True)):
                if key in subbands:
                    keep[subband], original = False, subbands[key]
                elif key[0]:
                    subbands[key] = listing.name
        if listing.unfinished:
            warnings.append(f"{listing.name}: is still being written, and is left out.")
        elif keep.any() and original is not None:
            warnings.append(
                f"{listing.name}: {np.count_nonzero(~keep)} of its subbands are duplicates of "
                f"those in {original}, and are used once."
            )
        elif original == listing.name:
            warnings.append(f"{listing.name}: is given twice; the duplicate is left out.")
        elif original is not None:
            warnings.append(f"{listing.name}: is a duplicate of {original}, and is left out.")
        fresh.append(keep)
    return fresh, warnings


def arrange(listings: Sequence[Listing], fresh: Sequence[Array]) -> Slots:
    """Slot k holds the k-th sample of every frequency: by time, or else in the order given."""
    name = listings[0].name if len(listings) == 1 else f"{listings[0].name} with the other inputs"
    every = np.concatenate([listing.frequency_hz for listing in listings])
    rounded, first = np.unique(every.round(_FREQUENCY_DECIMALS), return_index=True)
    counts = np.zeros(len(rounded), int)
    rows, masks = [], []
    for listing, keep in zip(listings, fresh, strict=True):
        rows.append(np.searchsorted(rounded, listing.frequency_hz.round(_FREQUENCY_DECIMALS)))
        recorded = True if listing.recorded is None else listing.recorded
        masks.append(np.broadcast_to(recorded & keep, listing.time_unix_s.shape))
        np.add.at(counts, rows[-1], masks[-1].sum(axis=0))
    check_sizes(name, times=int(counts.max()), subbands=len(rounded))

    samples = []
    for index, (listing, row, mask) in enumerate(zip(listings, rows, masks, strict=True)):
        time, subband = np.nonzero(mask)
        owner = np.full(len(time), index)
        samples.append((row[subband], listing.time_unix_s[mask], owner, time, subband))
    row, unix_s, owner, time, subband = map(np.concatenate, zip(*samples, strict=True))
    order = np.lexsort((unix_s, row))
    slot = np.arange(len(order)) - np.repeat(np.cumsum(counts) - counts, counts)

    def grid(values: Array, blank: float) -> Array:
        result = np.full((counts.max(), len(rounded)), blank, values.dtype)
        result[slot, row[order]] = values[order]
        return result

    return Slots(
        every[first], grid(owner, -1), grid(time, -1), grid(subband, -1), grid(unix_s, np.nan)
    )
