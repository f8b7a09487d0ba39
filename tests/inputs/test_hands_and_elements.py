"""Cross-hands of every format, and the kind and direction of each station's antennas."""

import h5py
import numpy as np
import pytest
from inputs.station_files import EXLOO, STAMP, hermitian, observation, reader, write_xst
from inputs.test_telescope_files import AAVS3, EDA2, LV614, RS509, TABLE, write_nenufar

from paracal_api.v1 import inputs_pb2
from paracal_common.errors import InputError
from paracal_common.inputs.opening import load_text_file
from paracal_common.inputs.readers.observation_file import write_observation
from paracal_common.model.listing import Listing
from paracal_common.read_options import TextFile
from paracal_common.wire.convert import decode, encode

ONLY = np.array([0])


def both_hands(opened, subband=0):
    """The matrix of all inputs, in the order X0, Y0, X1, Y1 and so on."""
    size = 2 * len(opened.listing.station.antenna_names)
    whole = np.empty((size, size), complex)
    for first, second in np.ndindex(2, 2):
        found = opened.read(0, (first, second), np.array([subband]))
        whole[first::2, second::2] = found.matrix[0]
        assert found.matrix.flags.c_contiguous and found.matrix.flags.writeable
        if first == second:
            np.testing.assert_array_equal(
                found.autocorrelations[0], found.matrix[0].diagonal().real
            )
        else:
            assert found.autocorrelations is None
    return whole


def correlation_file(path, whole, **attributes):
    size = len(whole) // 2
    data = [
        [whole[2 * i + a, 2 * j + b] for a, b in ((0, 0), (1, 0), (0, 1), (1, 1))]
        for i in range(size)
        for j in range(i, size)
    ]
    with h5py.File(path, "w") as file:
        file["correlation_matrix/data"] = np.array([[data]], "c8")
        file["sample_timestamps/data"] = [[1.7e9]]
        root = file.create_dataset("root", (1,), "f2")
        root.attrs.update(channel_id=204, tsamp=2.0, **attributes)
    return path


@pytest.mark.parametrize("conjugate", [False, True])
def test_every_format_gives_back_all_four_hands(tmp_path, conjugate):
    small, large = hermitian(6).astype("c8"), hermitian(96).astype("c8")
    with h5py.File(tmp_path / "two.h5", "w") as file:
        file.attrs.update(station_name="RS509", antenna_field="HBA")
        stored = file.create_dataset("XST_2024-01-01T00:00:00.000_SB100", data=np.tril(large))
        stored.attrs.update(integration_time=1.0, frequency=120e6)
    for path, options, whole in (
        (correlation_file(tmp_path / "c.hdf5", small), {"antennas": TABLE}, small),
        (write_nenufar(tmp_path / "x.fits", np.array([[small] * 2] * 2), [[1, 2]] * 2), {}, small),
        (write_xst(tmp_path, large), {"station": "CS002", "antenna_set": "LBA_INNER"}, large),
        (tmp_path / "two.h5", {}, large),
    ):
        opened = reader(path, conjugate=conjugate, **options)
        assert opened.listing.cross_hands
        np.testing.assert_array_equal(both_hands(opened), whole.conj() if conjugate else whole)


def test_exchanged_antennas_have_their_cross_hands_exchanged_too(tmp_path):
    stored = hermitian(96)
    options = {"station": "CS002", "antenna_set": "LBA_SPARSE_EVEN", "xy_exchange": "yes"}
    xy = reader(write_xst(tmp_path, stored), **options).read(0, (0, 1), ONLY).matrix[0]
    # Slot 0 is an inner antenna, with X on RCU 0. Slot 1 is an outer one, with X on RCU 3.
    assert xy[:2, :2].tolist() == [[stored[0, 1], stored[0, 2]], [stored[3, 1], stored[3, 2]]]


@pytest.mark.parametrize(
    ("name", "options"),
    [
        (LV614, {"station": "LV614"}),
        (RS509, {"station": "RS509", "antenna_set": "LBA_SPARSE_EVEN"}),
        ("nenufar/XST.fits", {}),
        ("ska-low-aavs3/correlation_burst_100_20240107_19437_0.hdf5", {"site": AAVS3}),
    ],
)
def test_real_matrices_of_both_hands_are_positive_definite(shared_data, name, options):
    path = shared_data / name
    if "site" in options:
        options = options | {"antennas": load_text_file(path.with_name("antenna_locations.txt"))}
    whole = both_hands(reader(path, **options))
    live = whole.diagonal().real > 0
    scale = whole.diagonal().real[live] ** -0.5

    def least(matrix):
        return np.linalg.eigvalsh(matrix[np.ix_(live, live)] * np.outer(scale, scale))[0]

    np.testing.assert_allclose(whole, whole.conj().T, atol=1e-6 * abs(whole).max())
    assert least(whole) > 0
    if "site" in options:
        size = len(whole) // 2
        other_order = whole.reshape(size, 2, size, 2).transpose(0, 3, 2, 1).reshape(whole.shape)
        assert least(other_order) < -0.5


def described(opened):
    station = opened.listing.station
    return station.element, pytest.approx(station.dipole_azimuth_deg, abs=0.06)


@pytest.mark.parametrize(
    ("options", "element", "azimuths"),
    [
        ({"station": "LV614", "rcu_mode": 3}, "lba", (237.7, 147.7)),
        ({"station": "IE613", "rcu_mode": 5}, None, (213.1, 123.1)),
        ({"station": "IE613", "rcu_mode": 5, "hba_elements": "3"}, "hba", (213.1, 123.1)),
        ({"station": "CS002", "rcu_mode": 5, "element": "hba"}, "hba", (225, 135)),
        ({"station": "CS002", "antenna_set": "LBA_Y"}, "lba", (135,)),
        ({"station": "CS002", "antenna_set": "LBA_X", "rotation": 10}, "lba", (235,)),
        ({"station": "LV614", "rcu_mode": 3, "element": "dipole"}, "dipole", (237.7, 147.7)),
        ({"station": "LV614", "rcu_mode": 3, "element": "tile"}, None, (237.7, 147.7)),
    ],
)
def test_lofar_dipoles_follow_the_field(tmp_path, options, element, azimuths):
    path = write_xst(tmp_path, hermitian(96 if options["station"] == "CS002" else 192))
    opened = reader(path, **options)
    assert described(opened) == (element, azimuths)
    assert opened.listing.cross_hands == (len(azimuths) == 2)


def test_an_antenna_field_file_gives_the_frame_of_an_unknown_station(shared_data, tmp_path):
    text = (shared_data / "lofar-lv614/LV614-AntennaField.conf").read_text()
    field = TextFile(name="field.conf", text=text.replace("LV614", "new"))
    path = write_xst(tmp_path, hermitian(192), f"{STAMP}_sb300_mode3_xst.dat")
    assert described(reader(path, antennas=field)) == ("lba", (237.7, 147.7))


def test_ska_low_is_turned_by_its_table_or_the_flag(tmp_path):
    path = correlation_file(tmp_path / "c.hdf5", hermitian(6))
    rows = "name E N U rotation\na 0 0 0 193.6\nb 5 0 0 193.6\nc 0 5 0 "
    turned, mixed = (TextFile(name="t", text=rows + last) for last in ("-166.4", "0"))
    assert described(reader(path, antennas=TABLE, site=AAVS3)) == ("skala4", (90, 0))
    assert described(reader(path, antennas=TABLE, site=EDA2)) == ("dipole", (90, 0))
    assert described(reader(path, antennas=turned)) == ("skala4", (283.6, 193.6))
    assert described(reader(path, antennas=turned, rotation=-10)) == ("skala4", (80, 350))
    assert not reader(path, antennas=turned).listing.warnings
    assert "several rotations" in reader(path, antennas=mixed).listing.warnings[0]
    named = correlation_file(tmp_path / "d.hdf5", hermitian(6), station_name="eda2")
    assert reader(named, antennas=TABLE).listing.station.element == "dipole"


def test_an_observation_file_may_state_its_element(tmp_path):
    def opened(options=None, **changes):
        write_observation(tmp_path / "o.h5", observation(**changes))
        return reader(tmp_path / "o.h5", **options or {})

    real = {"sky": None, "site": EXLOO, "time_unix_s": np.full((2, 3), 1.7e9)}
    assert described(opened()) == (None, ())
    assert described(opened(**real)) == ("dipole", (90, 0))
    assert described(opened(**real, element="lba", rotation_deg=10)) == ("lba", (235, 145))
    assert described(opened({"element": "lba"}, **real, rotation_deg=10)) == ("lba", (235, 145))
    assert described(opened(**real, element="tile")) == (None, ())
    with pytest.raises(InputError, match="its element is 'yagi'"):
        opened(element="yagi")
    assert not opened().listing.cross_hands
    with pytest.raises(InputError, match="no cross-hands"):
        opened().read(0, (0, 1), ONLY)


def test_listings_keep_the_element_on_the_wire_and_older_ones_decode(tmp_path):
    listing = reader(write_xst(tmp_path, hermitian(192)), station="LV614", rcu_mode=3).listing
    message = encode(listing, inputs_pb2.Listing())
    back = decode(message, Listing)
    assert (back.station.element, back.cross_hands) == ("lba", True)
    assert back.station.dipole_azimuth_deg == listing.station.dipole_azimuth_deg
    message.ClearField("cross_hands")
    message.station.ClearField("element")
    message.station.ClearField("dipole_azimuth_deg")
    old = decode(message, Listing)
    assert (old.station.element, old.station.dipole_azimuth_deg) == (None, ())
    assert old.fingerprint == listing.fingerprint
