"""One solve's inputs, which must stay what they were when the job listed them."""

from collections import defaultdict

from paracal_agent.readers import Readers
from paracal_common.agent_errors import ChangedInputError
from paracal_common.errors import InputError
from paracal_common.model.listing import Listing, Reader, Record
from paracal_common.steps.messages import OpenSolveRequest


class CheckedReaders:
    """Checks an input whenever it has changed, since a solve may read it again in every round."""

    def __init__(self, readers: Readers, request: OpenSolveRequest) -> None:
        self._readers, self._request = readers, request
        self._records: dict[str, list[Record]] = defaultdict(list)
        for record in request.records:
            self._records[record.file].append(record)
        self._checked: dict[str, Reader] = {}

    def open(self, name: str) -> Reader:
        records = self._records[name]
        try:
            reader = self._readers.open(name, self._request.options)
        except InputError as error:
            listed = any(record.n_times for record in records)
            raise (ChangedInputError(str(error)) if listed else error) from None
        if reader is not self._checked.get(name):
            for record in records:
                _check(record, reader.listing, self._request.polarisation)
            self._checked[name] = reader
        return reader


def _check(record: Record, listing: Listing, polarisation: int) -> None:
    n_times, n_subbands = listing.time_unix_s.shape
    held = 0 <= record.subband < n_subbands
    if record.digest and not (
        held and record.digest == listing.history(record.subband, record.n_times)
    ):
        raise ChangedInputError(f"{record.file}: changed while the job ran. Calibrate it again.")
    if not (
        held and 0 <= record.time < n_times and polarisation < len(listing.station.polarisations)
    ):
        raise InputError(
            f"{record.file}: has no time {record.time}, subband {record.subband}, "
            f"polarisation {polarisation}. Did it change while the job ran?"
        )
