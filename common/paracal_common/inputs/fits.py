"""Guarded access to a FITS input."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from paracal_common.errors import InputError
from paracal_common.inputs.files import InputFile

_MAX_TABLE_BYTES = 2**22
_warnings_lock = threading.Lock()


@contextmanager
def open_fits(file: InputFile) -> Iterator[Any]:
    """Open a file, and report whatever astropy finds wrong with it as bad input."""
    from astropy.io import fits

    try:
        with (
            _warnings_lock,
            warnings.catch_warnings(action="ignore"),  # Its faults are reported below.
            file.descriptor() as descriptor,
            open(descriptor, "rb", closefd=False) as stream,
            fits.open(stream, memmap=False) as hdus,
        ):
            yield hdus
    except InputError:
        raise
    except Exception as error:  # astropy meets a damaged header with errors of any kind.
        raise file.error(f"is cut off or damaged ({error}). Copy it again.") from error


def small_table(file: InputFile, hdu: Any) -> Any:
    """Load a table of settings."""
    if hdu.size > _MAX_TABLE_BYTES:
        raise file.error(f"its table {hdu.name} is past the limit of 4 MiB. Check it.")
    if hdu.fileinfo()["datLoc"] + hdu.size > file.size:
        raise file.error("is cut off. Copy it again.")
    return hdu.data
