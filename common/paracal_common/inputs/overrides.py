"""Options that mean the same for every format."""

from dataclasses import replace
from pathlib import Path

from paracal_common.inputs.antenna_table import read_antenna_table
from paracal_common.inputs.files import text_of
from paracal_common.model.listing import Listing, Site
from paracal_common.read_options import ReadOptions

_ONLY_FOR_SOME = {
    "station": ("lofar-xst", "lofar-acc", "lofar2-xst"),
    "antenna_set": ("lofar-xst", "lofar-acc"),
    "rcu_mode": ("lofar-xst", "lofar-acc", "lofar2-xst"),
    "subband": ("lofar-xst",),
    "integration": ("lofar-xst",),
    "clock": ("lofar-xst", "lofar-acc", "lofar2-xst"),
    "xy_exchange": ("lofar-xst", "lofar-acc"),
    "hba_elements": ("lofar-xst", "lofar-acc", "lofar2-xst"),
    "pointing": ("lofar-xst", "lofar-acc", "lofar2-xst", "nenufar-xst"),
}


def with_options(
    listing: Listing, options: ReadOptions, root: Path | None, *, placed: bool = False
) -> Listing:
    """Apply `--antennas` (unless the reader has `placed` them), `--site` and `--sky`."""
    station, warnings = listing.station, list(listing.warnings)
    if options.antennas is not None and not placed:
        table = read_antenna_table(options.antennas, root)
        station = table.place(station, listing.name)
        warnings.append("--antennas replaces the file's own positions.")
    if options.site is not None:
        if station.site not in (None, options.site):
            warnings.append("--site replaces the station's known position.")
        station = replace(station, site=Site(*options.site))
    for key, formats in _ONLY_FOR_SOME.items():
        given = getattr(options, key) != ReadOptions.model_fields[key].default
        if given and listing.format not in formats:
            hint = " To choose subbands, use --select-subbands." if key == "subband" else ""
            warnings.append(f"--{key.replace('_', '-')} does not apply to this format.{hint}")
    sky_model = None
    if options.sky is not None and options.sky.text is None:
        sky_model = text_of(options.sky, root)
    return replace(listing, station=station, warnings=tuple(warnings), sky_model=sky_model)
