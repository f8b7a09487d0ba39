"""Write one time slot of covariances as a Measurement Set, for DP3.

Run it with a Python that has python-casacore: `python measurement_set.py IN.npz OUT.ms`.

IN.npz holds `covariance` (pol, subband, antenna, antenna), evenly spaced `frequency_hz` and
`antenna_enu_m`; optionally `model`, shaped like `covariance`, for the MODEL_DATA column,
`weight`, of the same shape, `antenna_names` and `time_unix_s`. Row (i, j) holds `R[i, j]` and
UVW is `r_i - r_j`, so DP3's gains and predictions have paracal's signs. Autocorrelations are left
out. A single polarisation is written as both XX and YY.
"""

import sys

import numpy as np
from casacore import tables

_UNIX_EPOCH_MJD_S = 40587 * 86400.0
_ON_THE_EQUATOR_M = np.array([6378137.0, 0, 0])
_XX_XY_YX_YY = [9, 10, 11, 12]


def write_measurement_set(arrays, path):
    frequency_hz, enu_m = arrays["frequency_hz"], arrays["antenna_enu_m"]
    names = arrays.get("antenna_names", [f"A{index}" for index in range(len(enu_m))])
    time = _UNIX_EPOCH_MJD_S + float(arrays.get("time_unix_s", 1.7e9))
    first, second = np.triu_indices(len(enu_m), 1)
    cell = (len(frequency_hz), 4)

    def as_rows(matrices):
        rows = np.zeros((len(first), *cell), matrices.dtype)
        rows[..., 0] = matrices[0][:, first, second].T
        rows[..., 3] = matrices[-1][:, first, second].T
        return rows

    columns = {"DATA": "covariance", "MODEL_DATA": "model", "WEIGHT_SPECTRUM": "weight"}
    columns = {column: key for column, key in columns.items() if key in arrays}
    kinds = {"WEIGHT_SPECTRUM": "float", "FLAG": "boolean"}
    description = tables.maketabdesc(
        [
            tables.makearrcoldesc(
                column,
                0,
                shape=cell,
                valuetype=kinds.get(column, "complex"),
                datamanagertype="TiledColumnStMan",
                datamanagergroup=f"Tiled{column}",
            )
            for column in [*columns, "FLAG"]
        ]
    )
    # Tiles of whole rows are the layout that DP3 itself writes, and reads fastest.
    tile = np.array([4, cell[0], max(1, 2**15 // cell[0])], np.int32)
    managers = tables.makedminfo(
        description, {f"Tiled{name}": {"DEFAULTTILESHAPE": tile} for name in [*columns, "FLAG"]}
    )
    with tables.default_ms(path, description, managers) as main:
        main.addrows(len(first))
        for column, key in columns.items():
            main.putcol(column, as_rows(arrays[key]))
        main.putcol("FLAG", np.zeros((len(first), *cell), bool))
        main.putcol("ANTENNA1", first)
        main.putcol("ANTENNA2", second)
        main.putcol("UVW", enu_m[first] - enu_m[second])
        for column, value in [("TIME", time), ("TIME_CENTROID", time)]:
            main.putcol(column, np.full(len(first), value))
        for column in ("INTERVAL", "EXPOSURE"):
            main.putcol(column, np.ones(len(first)))
        for column in ("WEIGHT", "SIGMA"):
            main.putcol(column, np.ones((len(first), 4), np.float32))
    _describe(path, frequency_hz, enu_m, [str(name) for name in names], time)


def _describe(path, frequency_hz, enu_m, names, time):
    """Fill the subtables that DP3 reads."""

    def fill(subtable, *rows):
        with tables.table(f"{path}/{subtable}", readonly=False, ack=False) as table:
            table.addrows(len(rows))
            for index, row in enumerate(rows):
                for column, value in row.items():
                    table.putcell(column, index, value)

    itrf_m = _ON_THE_EQUATOR_M + enu_m[:, [2, 0, 1]]
    antennas = [
        {"NAME": name, "POSITION": position, "DISH_DIAMETER": 1.0, "MOUNT": "FIXED"}
        for name, position in zip(names, itrf_m, strict=True)
    ]
    fill("ANTENNA", *antennas)
    spacing = np.diff(frequency_hz).mean() if len(frequency_hz) > 1 else 195312.5
    width = np.full(len(frequency_hz), spacing)
    band = {
        "NUM_CHAN": len(frequency_hz),
        "CHAN_FREQ": frequency_hz,
        "REF_FREQUENCY": frequency_hz.mean(),
        "TOTAL_BANDWIDTH": width.sum(),
        "MEAS_FREQ_REF": 5,  # Topocentric.
    }
    widths = dict.fromkeys(["CHAN_WIDTH", "EFFECTIVE_BW", "RESOLUTION"], width)
    fill("SPECTRAL_WINDOW", band | widths)
    products = np.array([[0, 0], [0, 1], [1, 0], [1, 1]])
    fill(
        "POLARIZATION",
        {"NUM_CORR": 4, "CORR_TYPE": np.array(_XX_XY_YX_YY), "CORR_PRODUCT": products},
    )
    fill("DATA_DESCRIPTION", {"SPECTRAL_WINDOW_ID": 0, "POLARIZATION_ID": 0})
    centre = dict.fromkeys(["PHASE_DIR", "DELAY_DIR", "REFERENCE_DIR"], np.zeros((1, 2)))
    fill("FIELD", {"NAME": "zenith"} | centre)
    fill("OBSERVATION", {"TELESCOPE_NAME": "station", "TIME_RANGE": time + np.array([-0.5, 0.5])})


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    with np.load(sys.argv[1]) as loaded:
        write_measurement_set(loaded, sys.argv[2])
