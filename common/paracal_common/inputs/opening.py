"""Opening an input: its format is recognised from its content and name."""

from pathlib import Path

from paracal_common.errors import InputError, StillWritingError
from paracal_common.inputs.files import InputFile, confine, load_text_file
from paracal_common.inputs.recording import (
    HEAD_BYTES,
    hdf5_superblock,
    is_write_locked,
    still_writing,
)
from paracal_common.model.listing import Reader
from paracal_common.read_options import ReadOptions

__all__ = ["confine", "load_text_file", "open_input"]


def open_input(path: Path, name: str, options: ReadOptions, root: Path | None = None) -> Reader:
    """Open an input, called `name` in messages. With `root`, nothing outside it is read."""
    file = InputFile(path, name, root)
    try:
        return _open_file(file, options)
    except StillWritingError:
        raise
    except InputError as error:
        if file.has_changed or is_write_locked(file.real_path):
            raise still_writing(name) from error
        raise


def _open_file(file: InputFile, options: ReadOptions) -> Reader:
    if file.size == 0:
        raise file.error("is empty. Copy or record it again.")
    start = file.head(HEAD_BYTES)
    if hdf5_superblock(start):
        reader = _open_hdf5(file, options)
        # The file's index and its data may then be of different moments.
        if file.has_changed:
            raise still_writing(file.name)
        return reader
    if start.startswith(b"SIMPLE  ="):
        from paracal_common.inputs.readers.nenufar import NenufarReader

        return NenufarReader(file, options)
    from paracal_common.inputs.readers import lofar1

    if lofar1.recognises(file, start):
        return lofar1.Lofar1Reader(file, options)
    raise file.error(
        "is not a file of covariances that paracal reads. Give an observation file, a LOFAR XST "
        "or ACC file, a SKA-Low correlation file or a NenuFAR XST file."
    )


def _open_hdf5(file: InputFile, options: ReadOptions) -> Reader:
    from paracal_common.inputs.hdf5 import open_hdf5

    with open_hdf5(file) as hdf5:
        kind = hdf5.text("paracal_format")
        if kind == "observation":
            from paracal_common.inputs.readers.observation_file import ObservationReader

            return ObservationReader(hdf5, options)
        if kind:
            raise file.error(f"is a paracal {kind} file. Give an observation instead.")
        names = hdf5.names()
        if "correlation_matrix" in names:
            from paracal_common.inputs.readers.ska_low import SkaLowReader

            return SkaLowReader(hdf5, options)
        if any(name.startswith("XST_") for name in names):
            from paracal_common.inputs.readers.lofar2 import Lofar2Reader

            return Lofar2Reader(hdf5, options)
    raise file.error(
        "is HDF5, but neither a SKA-Low correlation file nor a LOFAR2 XST file. If it is an "
        'observation file, set its attribute paracal_format to "observation".'
    )
