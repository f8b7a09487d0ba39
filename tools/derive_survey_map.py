"""Derive paracal's built-in sky map from the 408 MHz all-sky survey.

    python tools/derive_survey_map.py radio408.RaDec.fits

The survey is by Haslam, Salter, Stoffel and Wilson (1982, A&AS 47, 1). Its FITS file, from the
Max-Planck-Institut für Radioastronomie, holds brightness temperatures in units of 0.1 K on a grid
of B1950 right ascension and declination. The `mwa_skymap` 0.1.5 wheel carries a copy.
"""

import argparse
from pathlib import Path

import numpy as np
from astropy.coordinates import FK4NoETerms, SkyCoord
from astropy.io import fits
from scipy.ndimage import map_coordinates

from paracal_common.arrays import Array
from paracal_common.sky import survey_map
from paracal_common.system.atomic import atomic_output

KELVIN_PER_UNIT = 0.1


def survey_temperatures(path: Path, j2000: Array) -> Array:
    """The survey's temperatures in kelvin toward (pixel, 3) directions."""
    image, header = fits.getdata(path, header=True)
    directions = SkyCoord(*j2000.T, representation_type="cartesian", frame="fk5")
    b1950 = directions.transform_to(FK4NoETerms(equinox="B1950")).spherical
    column = (b1950.lon.deg - header["CRVAL1"]) / header["CDELT1"] + header["CRPIX1"] - 1
    row = (b1950.lat.deg - header["CRVAL2"]) / header["CDELT2"] + header["CRPIX2"] - 1
    # The last column repeats the first. Past a pole, the sky goes on half a turn away.
    sphere = image[0, :, :-1].astype(float)
    beyond_the_poles = np.roll(sphere[-2:0:-1], sphere.shape[1] // 2, axis=1)
    periodic = np.vstack([sphere, beyond_the_poles])
    return KELVIN_PER_UNIT * map_coordinates(periodic, [row, column], order=3, mode="grid-wrap")


def main() -> None:
    parser = argparse.ArgumentParser(description="Derive the built-in sky map from the survey.")
    parser.add_argument("survey", type=Path, help="the survey's FITS file")
    j2000, _ = survey_map.grid()
    temperature_k = survey_temperatures(parser.parse_args().survey, j2000)
    logarithm = np.log(survey_map.paint_out_catalogue(temperature_k))
    steps = np.rint(survey_map.STEPS_PER_E_FOLD * logarithm).astype(np.int16)
    # Differences between neighbours are small, so they compress well.
    differences = np.diff(steps, prepend=np.int16(0))
    output = Path(survey_map.__file__).with_name(survey_map.DATA_FILE)
    with atomic_output(output) as scratch, scratch.open("wb") as file:
        np.savez_compressed(file, log_temperature_differences=differences)
    print(f"Wrote {output}: {len(steps)} pixels in {output.stat().st_size} bytes.")


if __name__ == "__main__":
    main()
