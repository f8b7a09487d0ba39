"""Sorting the samples of many inputs into time slots of rising frequency."""

from collections.abc import Hashable, Sequence

import numpy as np

from paracal_center.planning.sweeps import Reading, slot_numbers
from paracal_common.arrays import Array
from paracal_common.bundles import bundle
from paracal_common.inputs.matrices import check_sizes
from paracal_common.inputs.recording import still_writing
from paracal_common.model.listing import Listing

_FREQUENCY_DECIMALS = 2


@bundle
class Slots:
    """Where each (slot, subband) is stored: indices of a listing, and within it."""

    frequency_hz: Array
    """(subband,), rising."""
    listing: Array
    """-1 where the slot has no sample of the subband."""
    time: Array
    subband: Array
    time_unix_s: Array

    @property
    def first_slot(self) -> Array:
        """(subband,): the first slot that holds each."""
        return np.asarray((self.listing >= 0).argmax(axis=0))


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
    """Form slots by time. Without times, slot k holds the k-th sample given of each frequency."""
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
    # A job that an earlier release began, whose listings lack these digests, keeps its slots.
    if np.isfinite(unix_s).all() and all(x.sample_digest is not None for x in listings):
        # Files with `recorded` may list samples of different times side by side.
        ragged = np.array([listing.recorded is not None for listing in listings])[owner]
        slot = _slots_by_time(row, unix_s, owner, np.where(ragged, unix_s, time))
        check_sizes(name, times=int(slot.max()) + 1, subbands=len(rounded))
    else:
        slot = _ranks(np.lexsort((unix_s, row)), row)

    def grid(values: Array, blank: float) -> Array:
        result = np.full((slot.max() + 1, len(rounded)), blank, values.dtype)
        result[slot, row] = values
        return result

    return Slots(
        every[first], grid(owner, -1), grid(time, -1), grid(subband, -1), grid(unix_s, np.nan)
    )


def _group_starts(order: Array, *keys: Array) -> Array:
    """Where any key changes, once the samples are put in this order."""
    changes = np.any([key[order][1:] != key[order][:-1] for key in keys], axis=0)
    return np.flatnonzero(np.r_[True, changes])


def _ranks(order: Array, *keys: Array) -> Array:
    """Each sample's place among those with the same keys, which `order` puts together."""
    starts, ranks = _group_starts(order, *keys), np.empty(len(order), int)
    ranks[order] = np.arange(len(order)) - np.repeat(starts, np.diff(starts, append=len(order)))
    return ranks


def _slots_by_time(row: Array, unix_s: Array, owner: Array, moment: Array) -> Array:
    """The samples of one file and `moment` stay together, unless they repeat a frequency."""
    repeat = _ranks(np.lexsort((row, moment, owner)), owner, moment, row)
    order = np.lexsort((row, repeat, moment, owner))
    starts = _group_starts(order, owner, moment, repeat)
    readings, bits_of = [], dict[bytes, int]()
    spans = (ends.reduceat(unix_s[order], starts).tolist() for ends in (np.minimum, np.maximum))
    for rows, start_s, end_s in zip(np.split(row[order], starts[1:]), *spans, strict=True):
        if (key := rows.tobytes()) not in bits_of:
            bits_of[key] = sum(1 << each for each in rows.tolist())
        readings.append(Reading(start_s, end_s, bits_of[key]))
    slot = np.empty(len(row), int)
    slot[order] = np.repeat(slot_numbers(readings), np.diff(starts, append=len(order)))
    return slot
