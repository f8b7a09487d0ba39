"""Visibility files that pyuvdata phases and writes, of covariances that are known."""

import warnings
from contextlib import contextmanager
from unittest import mock

import numpy as np
from inputs.station_files import hermitian

ENU_M = np.random.default_rng(3).uniform(-40, 40, (6, 3)) * [1, 1, 0]
NUMBERS = np.array([2, 3, 5, 8, 13, 300])
SITE = (37.24, -118.28, 1184.0)
FREQUENCY_HZ = np.r_[50e6 + 25e3 * np.arange(5), 60e6 + 25e3 * np.arange(5)]
TIME_UNIX_S = 1522090444.0 + 10 * np.arange(3)
COVARIANCE = hermitian(3, 10, 12)
"""(time, channel, input, input), the inputs being X0, Y0, X1, Y1 and so on."""
SUFFIXES = ("ms", "uvfits", "uvh5")


@contextmanager
def offline():
    """pyuvdata would otherwise ask the internet for sites and for the Earth's rotation."""
    from astropy.utils import data, iers

    with (
        data.conf.set_temp("allow_internet", False),
        iers.conf.set_temp("auto_download", False),
        iers.conf.set_temp("auto_max_age", None),
        iers.earth_orientation_table.set(iers.IERS_B.open()),
        warnings.catch_warnings(action="ignore"),
    ):
        yield


def unphased(name="OVRO-LWA", diameter_m=2.0):
    """pyuvdata's baselines run from the first antenna to the second, so its data are conjugate."""
    from astropy.coordinates import EarthLocation
    from pyuvdata import Telescope, UVData, utils

    location = EarthLocation.from_geodetic(SITE[1], SITE[0], SITE[2])
    centre = np.array([axis.value for axis in location.geocentric])
    listed = np.r_[ENU_M, [[500, 0, 0]]]
    telescope = Telescope.new(
        name=name,
        instrument=name,
        location=location,
        antenna_positions=utils.ECEF_from_ENU(listed, center_loc=location) - centre,
        antenna_numbers=[*NUMBERS, 4],
        antenna_names=[*"abcdef", "unused"],
        antenna_diameters=np.full(7, diameter_m),
        mount_type="fixed",
        feeds=["x", "y"],
        x_orientation="east",
        update_from_known=False,
    )
    data = UVData.new(
        freq_array=FREQUENCY_HZ,
        channel_width=25e3,
        flex_spw_id_array=np.repeat([0, 1], 5),
        polarization_array=[-5, -6, -7, -8],
        times=2440587.5 + TIME_UNIX_S / 86400,
        integration_time=10.0,
        antpairs=[(a, b) for a in NUMBERS for b in NUMBERS if a <= b],
        telescope=telescope,
        do_blt_outer=True,
        empty=True,
        update_telescope_from_known=False,
    )
    time = np.unique(data.time_array, return_inverse=True)[1]
    first, second = np.searchsorted(NUMBERS, [data.ant_1_array, data.ant_2_array])
    for product, (a, b) in enumerate([(0, 0), (1, 1), (0, 1), (1, 0)]):
        data.data_array[..., product] = COVARIANCE[time, :, 2 * first + a, 2 * second + b].conj()
    return data


def write(data, path):
    from astropy.io import fits

    def group_data(*arguments, parnames, make=fits.GroupData, **settings):
        """pyuvdata 3.2.4 pads these names with blanks, which astropy 8 no longer accepts."""
        return make(*arguments, parnames=[name.strip() for name in parnames], **settings)

    with offline(), mock.patch.object(fits, "GroupData", group_data):
        writer = getattr(data.copy(), f"write_{path.suffix[1:]}")
        writer(str(path), run_check=False)
    return path
