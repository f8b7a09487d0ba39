"""The campaign's faults and mistakes. Each draws its own place and size, and says what it drew."""

import numpy as np

from paracal.simulation.station.troubles import Burst, Span

_FAINT_SOURCES = (
    "3C196, POINT, 08:13:36, +48.13.03, 130",
    "3C295, POINT, 14:11:20.5, +52.12.10, 120",
    "3C48, POINT, 01:37:41.3, +33.09.35, 70",
    "3C444, POINT, 22:14:25.7, -17.01.36, 150",
    "3C161, POINT, 06:27:10, -05.53.05, 90",
)


def _log_uniform(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _block(sample, rng, sizes):
    """Neighbouring inputs, as a board has them."""
    count = sample.matrices.shape[1]
    size = int(rng.choice([size for size in sizes if size <= count // 6]))
    return size * int(rng.integers(count // size)) + np.arange(size)


def _from_some_subband(sample, rng):
    count = len(sample.subbands)
    return int(rng.integers(count // 6, count - count // 6))


def _multiply(sample, inputs, factor, first=0):
    """`factor` is a number or (subband, 1)."""
    factors = np.ones(sample.gain.shape, complex)
    factors[first:, inputs] = np.broadcast_to(factor, (len(factors), 1))[first:]
    sample.matrices = sample.matrices * factors[:, :, None] * factors[:, None].conj()
    sample.gain = sample.gain * factors
    sample.touched |= set(inputs.tolist())


def _swap(sample, first, second):
    order = np.arange(sample.matrices.shape[1])
    order[[*first, *second]] = [*second, *first]
    sample.matrices = sample.matrices[:, order][:, :, order]
    sample.touched |= {*first, *second}
    sample.meaningless |= {*first, *second}
    return f"{len(first)} inputs from {first[0]} and {second[0]}"


def nothing(sample, rng, folder):
    return ""


def exchanged_hands(sample, rng, folder):
    x, y = _block(sample, rng, [2]).tolist()
    return _swap(sample, [x], [y])


def swapped_cables(sample, rng, folder):
    first = _block(sample, rng, [2, 2, 4, 8])
    while (second := _block(sample, rng, [len(first)]))[0] == first[0]:
        pass
    return _swap(sample, first.tolist(), second.tolist())


def reversed_polarity(sample, rng, folder):
    _multiply(sample, inputs := _block(sample, rng, [1, 2]), -1)
    return f"inputs {inputs}"


def slipped_board(sample, rng, folder):
    inputs, first = _block(sample, rng, [2, 8, 16]), _from_some_subband(sample, rng)
    delay_s = rng.choice([-2, -1, 1, 2]) * (1.25e-9 if sample.seconds else 5e-9)
    _multiply(sample, inputs, np.exp(-2j * np.pi * sample.frequency_hz * delay_s)[:, None], first)
    return f"{len(inputs)} inputs from {inputs[0]}, {delay_s * 1e9:g} ns from row {first}"


def lost_correlation(sample, rng, folder):
    inputs, first = _block(sample, rng, [1, 2, 8, 16, 32]), _from_some_subband(sample, rng)
    kept = np.ones(sample.gain.shape)
    kept[first:, inputs] = share = _log_uniform(rng, 0.001, 0.05)
    factors = np.where(np.eye(kept.shape[1]), 1, kept[:, :, None] * kept[:, None])
    sample.matrices = sample.matrices * factors
    sample.touched |= set(inputs.tolist())
    return f"{len(inputs)} inputs from {inputs[0]} keep {share:.3f} from row {first}"


def missing_entries(sample, rng, folder):
    share, blank = rng.uniform(0.02, 0.4), rng.choice([0, np.nan])
    missing = np.triu(rng.uniform(size=sample.matrices.shape[1:]) < share, 1)
    sample.matrices[:, missing | missing.T] = blank
    return f"{share:.0%} are {blank}"


def wrong_clock(sample, rng, folder):
    seconds = round(rng.choice([-1, 1]) * _log_uniform(rng, 60, 12 * 3600))
    sample.stamps = sample.stamps + seconds
    return f"{seconds} s"


def wrong_subband(sample, rng, folder):
    step = max(1, round(np.median(sample.subbands) * _log_uniform(rng, 0.01, 0.25)))
    step *= int(rng.choice([-1, 1]))
    sample.subbands = sample.subbands + step
    return f"{step:+}"


def wrong_sign(sample, rng, folder):
    sample.options["conjugate"] = not sample.options.get("conjugate")
    return ""


def wrong_place(sample, rng, folder):
    """Another station's name, a latitude without its sign, or a table in another order."""
    options = sample.options
    if "station" in options:
        dutch = options["station"].startswith(("CS", "RS"))
        others = {"CS003", "CS101", "RS106", "RS307"} if dutch else {"DE601", "FR606", "PL610"}
        options["station"] = str(rng.choice(sorted(others)))
        return options["station"]
    if rng.random() < 0.5:
        options["site"] = (-options["site"][0], *options["site"][1:])
        return "latitude"
    header, *rows = options["antennas"].read_text().splitlines()
    rows = [f"{i} {row.split(maxsplit=1)[1]}" for i, row in enumerate(rng.permutation(rows))]
    options["antennas"] = folder / "shuffled.txt"
    options["antennas"].write_text("\n".join([header, *rows]))
    return "table"


def faint_sky_model(sample, rng, folder):
    chosen = rng.choice(_FAINT_SOURCES, rng.integers(1, 4), replace=False)
    sample.options["sky"] = folder / "faint.sky"
    sample.options["sky"].write_text("\n".join(["FORMAT = Name, Type, Ra, Dec, I", *chosen]))
    return ", ".join(source.split(",")[0] for source in chosen)


def _burst(plan, rng, azimuth_deg, strongest):
    spacing_hz = 195_312.5 if "subbands" in plan else 781_250.0
    frequency_hz = spacing_hz * np.array(plan.get("subbands") or plan["channels"])
    count = len(frequency_hz)
    width = int(rng.integers(1, max(count // 2, 1) + 1))
    first = int(rng.integers(count - width + 1))
    span = Span(low_hz=frequency_hz[first] - 1, high_hz=frequency_hz[first + width - 1] + 1)
    return {"bursts": (Burst(_log_uniform(rng, 0.01, strongest), span, azimuth_deg),)}


def solar_burst(plan, rng):
    return _burst(plan, rng, None, 3)


def transmitter(plan, rng):
    return _burst(plan, rng, rng.uniform(0, 360), 1)


def turned_dipole(plan, rng):
    antenna, degrees = int(rng.integers(48)), rng.uniform(10, 90)
    return {"turned_deg": {2 * antenna: degrees, 2 * antenna + 1: degrees}}


FAULTS = [
    exchanged_hands,
    swapped_cables,
    reversed_polarity,
    slipped_board,
    lost_correlation,
    missing_entries,
]
"""Of a few inputs or entries. The rest is sound, so the verdict should be good."""
MISTAKES = [wrong_clock, wrong_subband, wrong_sign, wrong_place, faint_sky_model]
"""Of the set-up. The verdict may be poor."""
SIMULATED = [solar_burst, transmitter, turned_dipole]
"""These give troubles for the simulator, so real observations cannot have them."""
