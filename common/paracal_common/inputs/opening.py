"""Opening an input: its format is recognised from its content and name."""

from pathlib import Path
from typing import TYPE_CHECKING

from paracal_common.errors import InputError, StillWritingError
from paracal_common.inputs.baseline_cut import with_baseline_cut
from paracal_common.inputs.files import (
    InputFile,
    confine,
    is_table,
    load_text_file,
    resolve_inside,
    version_of,
)
from paracal_common.inputs.recording import (
    hdf5_superblock,
    is_write_locked,
    still_writing,
)
from paracal_common.model.listing import Reader
from paracal_common.read_options import ReadOptions

if TYPE_CHECKING:
    from paracal_common.inputs.hdf5 import Hdf5

__all__ = ["confine", "load_text_file", "open_input"]
_SIGNATURE_BYTES = 16


def open_input(path: Path, name: str, options: ReadOptions, root: Path | None = None) -> Reader:
    """Open an input, called `name` in messages. With `root`, nothing outside it is read."""
    real_path = resolve_inside(path, root, name)
    version = version_of(real_path)
    try:
        if is_table(real_path):
            reader = _open_measurement_set(real_path, name, options, root)
        else:
            reader = _open_file(InputFile(path, name, root), options)
    except StillWritingError:
        raise
    except InputError as error:
        if version_of(real_path) != version or is_write_locked(real_path):
            raise still_writing(name) from error
        raise
    # Only bare matrices can be trusted if they grew meanwhile: other formats have an index.
    if reader.listing.format != "lofar-xst" and version_of(real_path) != version:
        raise still_writing(name)
    return with_baseline_cut(reader, options)


def _open_measurement_set(path: Path, name: str, options: ReadOptions, root: Path | None) -> Reader:
    from paracal_common.inputs.visibilities.measurement_set import MeasurementSet
    from paracal_common.inputs.visibilities.reader import VisibilityReader

    source = MeasurementSet(path, name, root, options.data_column)
    return VisibilityReader(source, name, options, root)


def _open_file(file: InputFile, options: ReadOptions) -> Reader:
    if file.size == 0:
        raise file.error("is empty. Copy or record it again.")
    if hdf5_superblock(file):
        return _open_hdf5(file, options)
    start = file.head(_SIGNATURE_BYTES)
    if start.startswith(b"SIMPLE  ="):
        return _open_fits(file, options)
    from paracal_common.inputs.readers import lofar1

    if lofar1.recognises(file, start):
        return lofar1.Lofar1Reader(file, options)
    raise file.error(
        "is not a file of covariances that paracal reads. Give an observation file, a LOFAR XST "
        "or ACC file, a SKA-Low correlation file, a NenuFAR XST file, a Measurement Set's folder, "
        "UVFITS or UVH5."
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
        if hdf5.has("correlation_matrix"):
            from paracal_common.inputs.readers.ska_low import SkaLowReader

            return SkaLowReader(hdf5, options)
        names = hdf5.names()
        if {"Header", "Data"} <= set(names):
            return _open_uvh5(hdf5, options)
        if any(name.startswith("XST_") for name in names):
            from paracal_common.inputs.readers.lofar2 import Lofar2Reader

            return Lofar2Reader(hdf5, options)
    raise file.error(
        "is HDF5, but not UVH5, a SKA-Low correlation file or a LOFAR2 XST file. If it is an "
        'observation file, set its attribute paracal_format to "observation".'
    )


def _open_uvh5(hdf5: "Hdf5", options: ReadOptions) -> Reader:
    from paracal_common.inputs.visibilities.reader import VisibilityReader
    from paracal_common.inputs.visibilities.uvh5 import Uvh5

    file = hdf5.file
    if not hdf5.has("Data/visdata"):
        raise file.error(
            "has no Data/visdata, so it may be a table of gains or flags. Give a UVH5 file of "
            "visibilities."
        )
    return VisibilityReader(Uvh5(hdf5), file.name, options, file.root)


def _open_fits(file: InputFile, options: ReadOptions) -> Reader:
    from paracal_common.inputs.fits import open_fits
    from paracal_common.inputs.readers.nenufar import NenufarReader
    from paracal_common.inputs.visibilities.reader import VisibilityReader
    from paracal_common.inputs.visibilities.uvfits import Uvfits

    with open_fits(file) as hdus:
        if str(hdus[0].header.get("INSTRUME", "")).strip().lower() == "nenufar" and not hdus[
            0
        ].header.get("GROUPS"):
            return NenufarReader(file, hdus, options)
        if not hdus[0].header.get("GROUPS"):
            raise file.error(
                "is FITS, but neither UVFITS nor from NenuFAR; it may be an image or a table of "
                "gains. Give a file of visibilities."
            )
        source = Uvfits(file, hdus)
    return VisibilityReader(source, file.name, options, file.root)
