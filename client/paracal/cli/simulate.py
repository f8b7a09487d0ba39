"""`paracal simulate`."""

import os
import shlex
from pathlib import Path
from typing import Annotated, Any

import typer

from paracal._outputs import check_output
from paracal.cli._flags import with_options
from paracal.cli._force import Force
from paracal.cli._terminal import counted, say
from paracal.simulation import simulate
from paracal.simulation.scenario import LISTED_PRESETS, STATION_PRESETS, Scenario
from paracal_common.checked_options import flag_name
from paracal_common.errors import InputError

_PRESETS = (*LISTED_PRESETS, *STATION_PRESETS)


@with_options(Scenario)
def command(
    output: Annotated[
        Path,
        typer.Option(
            "-o",
            "--output",
            metavar="PATH",
            help="The observation file to write, or the folder for a station's files.",
        ),
    ],
    options: Scenario,
    preset: Annotated[
        str,
        typer.Option(
            metavar="NAME",
            help=f"The scenario that other flags change: {' or '.join(LISTED_PRESETS)}, with a "
            f"listed sky; or a station under the real sky: {', '.join(STATION_PRESETS)}.",
        ),
    ] = "paper",
    start: Annotated[
        str | None, typer.Option(metavar="UTC", help="When a station's recording starts.")
    ] = None,
    station: Annotated[
        str | None, typer.Option(metavar="NAME", help="The LOFAR station. Default: LV614.")
    ] = None,
    rotation: Annotated[
        float | None, typer.Option(metavar="DEG", help="Turn a SKA-Low station's dipoles.")
    ] = None,
    force: Force = False,
) -> None:
    """Write a simulated observation or a station's files, with the true parameters.

    The defaults shown are those of the paper's scenario.
    """
    if preset not in _PRESETS:
        raise InputError(f"There is no preset {preset!r}. Choose from {', '.join(_PRESETS)}.")
    settings = options.model_dump(exclude_unset=True)
    for_stations = {"start": start, "station": station, "rotation": rotation}
    for_stations = {name: value for name, value in for_stations.items() if value is not None}
    if preset in STATION_PRESETS:
        _write_station(preset, output, settings | for_stations, force)
        return
    if for_stations:
        raise InputError(
            f"{', '.join(map(flag_name, for_stations))}: not used by the preset {preset}. Give "
            f"--preset with one of {', '.join(STATION_PRESETS)}."
        )
    check_output(output, "simulation", force)
    simulation = simulate(preset, **settings)
    simulation.write(output)
    covariance = simulation.observation.covariance
    say(
        f"Wrote {output}: (time, pol, subband, antenna) = {covariance.shape[:4]}, "
        f"{covariance.nbytes / 1e6:.1f} MB."
    )


def _write_station(preset: str, folder: Path, settings: dict[str, Any], force: bool) -> None:
    from paracal.simulation.station.presets import simulate_station

    _check_folder(folder, force)
    recording = simulate_station(preset, folder, settings)
    megabytes = sum(path.stat().st_size for path in recording.paths) / 1e6
    words = [f"{shlex.quote(str(folder))}/*{recording.paths[0].suffix}"]
    for name, value in recording.options.items():
        text = ",".join(map(str, value)) if isinstance(value, tuple) else str(value)
        words.append(f"{flag_name(name)}={shlex.quote(text)}")
    say(
        f"Wrote {counted(len(recording.paths), 'file')} of {megabytes:.1f} MB in all, and the "
        f"truth, to {folder}. To solve:\nparacal calibrate {' '.join(words)} -o solution.h5"
    )


def _check_folder(folder: Path, force: bool) -> None:
    """Simulated files look like measured ones, so the two must not mix by mistake."""
    if not os.path.isdir(folder.parent):  # noqa: PTH112
        raise InputError(f"{folder}: its folder does not exist. Create it, or choose another.")
    if os.path.lexists(folder) and not os.path.isdir(folder):  # noqa: PTH112
        raise InputError(f"{folder}: is not a folder. This preset needs a new or empty one.")
    if not force and os.access(folder, os.R_OK) and any(folder.iterdir()):
        raise InputError(
            f"{folder}: is not empty, so it is left as it is. Name a new folder, or give --force "
            "to write beside its files and replace any of the same names."
        )
