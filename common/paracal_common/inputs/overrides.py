"""Options that mean the same for every format."""

from dataclasses import replace
from pathlib import Path

from paracal_common.inputs.antenna_field import is_antenna_field
from paracal_common.inputs.antenna_table import read_antenna_table
from paracal_common.inputs.elements import with_element
from paracal_common.inputs.files import text_of
from paracal_common.model.listing import Listing, Site
from paracal_common.read_options import ReadOptions

_VISIBILITIES = ("measurement-set", "uvfits", "uvh5")
_ONLY_FOR_SOME = {
    "station": ("lofar-xst", "lofar-acc", "lofar2-xst"),
    "antenna_set": ("lofar-xst", "lofar-acc"),
    "rcu_mode": ("lofar-xst", "lofar-acc", "lofar2-xst"),
    "subband": ("lofar-xst",),
    "integration": ("lofar-xst", *_VISIBILITIES),
    "clock": ("lofar-xst", "lofar-acc", "lofar2-xst"),
    "xy_exchange": ("lofar-xst", "lofar-acc"),
    "hba_elements": ("lofar-xst", "lofar-acc", "lofar2-xst"),
    "pointing": ("lofar-xst", "lofar-acc", "lofar2-xst", "nenufar-xst", *_VISIBILITIES),
    "data_column": ("measurement-set",),
    "average_channels": _VISIBILITIES,
    "average_times": _VISIBILITIES,
}
_ALIGNED_DEG = 5.0
"""A dipole turned by this much takes under 1% of its power from the other polarisation."""


def with_options(
    listing: Listing, options: ReadOptions, root: Path | None, *, placed: bool = False
) -> Listing:
    """Apply `--antennas` (unless the reader has `placed` them), `--site`, `--element`,
    `--rotation` and `--sky`."""
    station, warnings = listing.station, list(listing.warnings)
    if options.antennas is not None and not placed:
        table = read_antenna_table(options.antennas, root)
        station = table.place(station, listing.name, options)
        warnings.append("--antennas replaces the file's own positions.")
    if options.site is not None:
        if station.site not in (None, options.site):
            warnings.append("--site replaces the station's known position.")
        station = replace(station, site=Site(*options.site))
    rotation = options.rotation
    if rotation is None and (stated := _table_rotations(options, root)):
        rotation = stated[0]
        if max(abs((other - rotation + 180) % 360 - 180) for other in stated) > _ALIGNED_DEG:
            warnings.append(
                f"the antenna table gives several rotations; the commonest, {rotation:g}°, is "
                "used for all antennas. Flag those that are turned otherwise."
            )
    lofar = listing.format.startswith("lofar")
    station = with_element(station, options.element, rotation, lofar=lofar)
    for key, formats in _ONLY_FOR_SOME.items():
        given = getattr(options, key) != ReadOptions.model_fields[key].default
        if given and listing.format not in formats:
            hint = " To choose subbands, use --select-subbands." if key == "subband" else ""
            warnings.append(f"--{key.replace('_', '-')} does not apply to this format.{hint}")
    sky_model = None
    if options.sky is not None and options.sky.text is None:
        sky_model = text_of(options.sky, root)
    return replace(listing, station=station, warnings=tuple(warnings), sky_model=sky_model)


def _table_rotations(options: ReadOptions, root: Path | None) -> tuple[float, ...]:
    if options.antennas is None or is_antenna_field(text_of(options.antennas, root)):
        return ()
    return read_antenna_table(options.antennas, root).rotation_deg
