"""LOFAR1 XST and ACC files: bare complex128 matrices, indexed by receiver unit (RCU)."""

import re
from dataclasses import replace

import numpy as np

from paracal_common.arrays import Array
from paracal_common.inputs import matrices
from paracal_common.inputs.files import InputFile
from paracal_common.inputs.lofar_layout import DUTCH_SLOTS, dutch_lba_antennas, lay_out
from paracal_common.inputs.lofar_settings import SUBBANDS, UNPOINTED, Settings, read_settings
from paracal_common.inputs.overrides import with_options
from paracal_common.model.listing import (
    EXCHANGE_CERTAIN,
    EXCHANGE_CLEAR,
    Listing,
    Station,
    Visibilities,
)
from paracal_common.read_options import ReadOptions

_STORED = np.dtype("<c16")
_RCU_COUNTS = (96, 192)
_KIND = re.compile(r"(?<![a-z])(xst|acc)(?![a-z])", re.I)
_PROBES = 9


def recognises(file: InputFile, start: bytes) -> bool:
    """The format has no signature, so go by the name, or by a size that fits."""
    if start.startswith(b"HeaderStart") or file.path.name.lower().startswith("caltable"):
        return False
    if file.path.suffix.lower() in (".dat", "") and _KIND.search(file.path.name):
        return True
    return file.size % (_RCU_COUNTS[0] ** 2 * _STORED.itemsize) == 0


def exchange_evidence(matrix: Array) -> float:
    """Log of cross-hand over parallel-hand power, on baselines between even and odd slots.

    In a sparse set these join inner to outer antennas. Any sky or interferer gives parallel hands
    at least as much power, so a positive value means that one of the two groups is exchanged.
    """
    power = matrix.diagonal().real
    live = np.isfinite(power) & (power > 0)
    scale = np.where(live, power, np.inf) ** -0.5
    with np.errstate(all="ignore"):
        coherence = abs(matrix * scale[:, None] * scale) ** 2
    coherence = np.where(coherence <= 1.01, coherence, 0).reshape(-1, 2, len(matrix) // 2, 2)
    hands = coherence[0::2, :, 1::2].sum(axis=(0, 2))
    if not hands.any():
        return 0.0
    floor = 1e-3 * hands.sum()
    return float(np.log((hands[0, 1] + hands[1, 0] + floor) / (hands.trace() + floor)))


class Lofar1Reader:
    """An XST file holds one subband at many times, an ACC file every subband in turn."""

    def __init__(self, file: InputFile, options: ReadOptions) -> None:
        self._file, self._conjugate = file, options.conjugate
        kinds = _KIND.findall(file.path.name.lower())
        self._sweep = bool(kinds) and kinds[-1] == "acc"
        settings = read_settings(file, options)
        self._warnings, self._doubts = list(settings.warnings), list[str]()
        found = self._count_rcus()
        station, two_fields = lay_out(file, settings, options, found)
        assert station.rcu is not None
        self._size = station.rcu.size
        self._count = self._count_matrices(station, found)
        evidence = None
        if two_fields and len(station.polarisations) == 2:
            station, evidence = self._exchange(station, settings, options.xy_exchange)
        elif options.xy_exchange == "yes":
            self._warnings.append("--xy-exchange does not apply: no slot has an outer antenna.")
        assert station.rcu is not None
        self._rcu = station.rcu
        listing = replace(self._list(station, settings, options), exchange_evidence=evidence)
        self.listing = with_options(listing, options, file.root, placed=True)

    def read(self, time: int, hands: tuple[int, int], subbands: Array) -> Visibilities:
        entries = self._rcu[hands[0], :, None] * self._size + self._rcu[hands[1]]
        block = np.empty((len(subbands), *entries.shape), np.complex128)
        stored = np.empty(self._size**2, _STORED)
        with self._file.descriptor() as descriptor:
            for matrix, subband in zip(block, subbands, strict=True):
                index = int(subband if self._sweep else time)
                self._file.fill(descriptor, stored, index * stored.nbytes)
                stored.take(entries, out=matrix, mode="clip")
        return matrices.visibilities(block, hands, conjugate=self._conjugate)

    def _matrix(self, index: int, size: int) -> Array:
        matrix = np.empty((size, size), _STORED)
        with self._file.descriptor() as descriptor:
            self._file.fill(descriptor, matrix, index * matrix.nbytes)
        return matrix

    def _count_rcus(self) -> int | None:
        """The side at which the numbers form Hermitian matrices; the size alone is ambiguous."""
        fitting = []
        for size in _RCU_COUNTS:
            count = self._file.size // (size**2 * _STORED.itemsize)
            probes = (self._matrix(index, size) for index in {0, count // 2} if count)
            if count and all(map(matrices.is_hermitian, probes)):
                fitting.append(size)
        return fitting[0] if len(fitting) == 1 else None

    def _count_matrices(self, station: Station, found: int | None) -> int:
        file, size, name = self._file, self._size, station.name or "the antenna table"
        if found not in (None, size):
            raise file.error(
                f"holds matrices of {found} x {found} RCUs, but {name} has {size}. Check "
                "--station and --antennas."
            )
        matrix_bytes = size**2 * _STORED.itemsize
        count, rest = divmod(file.size, matrix_bytes)
        if not count or (self._sweep and (rest or count != SUBBANDS)):
            wanted = f"not {SUBBANDS} matrices" if self._sweep else "less than one matrix"
            raise file.error(
                f"is cut off, or has the wrong shape: its {file.size} bytes are {wanted} of "
                f"{size} x {size} RCUs ({matrix_bytes} bytes each). Copy it again, and check "
                "--station."
            )
        if rest:
            self._warnings.append(
                "ends in the middle of a matrix, so it is cut off or still being recorded. "
                "Only the whole matrices are used."
            )
        matrices.check_sizes(file.name, times=count, antennas=len(station.antenna_names))
        if found is None and not matrices.is_hermitian(self._matrix(count // 2, size)):
            raise file.error(
                f"does not hold Hermitian matrices of {size} x {size} little-endian complex128 "
                "numbers. Check that it is an XST or ACC file, and check --station."
            )
        return count

    def _exchange(
        self, station: Station, settings: Settings, choice: str
    ) -> tuple[Station, float | None]:
        """Exchange the outer antennas' RCUs if asked to, or if a sparse set's data call for it."""
        assert station.antenna_set is not None and station.rcu is not None
        first, last = (SUBBANDS // 4, 7 * SUBBANDS // 8) if self._sweep else (0, self._count - 1)
        probes = set(np.linspace(first, last, _PROBES).astype(int).tolist())
        found = [exchange_evidence(self._matrix(index, self._size)) for index in probes]
        evidence = float(np.median([value for value in found if value] or [0.0]))
        sparse = "SPARSE" in station.antenna_set
        if not sparse and evidence > EXCHANGE_CERTAIN:
            finding = (
                "X and Y are exchanged in every other slot, as in a sparse set but not in "
                f"{station.antenna_set}. Give --antenna-set LBA_SPARSE_EVEN or LBA_SPARSE_ODD."
            )
            if settings.antenna_set is None:
                raise self._file.error(finding)
            self._doubts.append(finding)
        elif settings.antenna_set is None:
            self._warnings.append(
                f"{station.antenna_set} is assumed from the receiver mode. If that is wrong, "
                "give --antenna-set."
            )
        exchanged = choice == "yes" or (choice == "auto" and sparse and evidence > EXCHANGE_CLEAR)
        if sparse and (-evidence if exchanged else evidence) > EXCHANGE_CERTAIN:
            self._doubts.append(
                f"--xy-exchange {choice} contradicts the data: inner and outer antennas correlate "
                f"far better {'without' if exchanged else 'with'} X and Y exchanged. Leave the "
                "option out."
            )
        if exchanged:
            outer = dutch_lba_antennas(station.antenna_set) >= DUTCH_SLOTS
            station = replace(station, rcu=np.where(outer, station.rcu[::-1], station.rcu))
        return station, evidence if sparse and choice == "auto" else None

    def _list(self, station: Station, settings: Settings, options: ReadOptions) -> Listing:
        if self._sweep:
            # One second a subband, and the name is stamped after the last of them.
            seconds, subband = 1.0, np.arange(SUBBANDS)
            time = settings.stamp_unix_s + (subband[None] + 0.5 - SUBBANDS)
        elif settings.subband is None or settings.subband >= SUBBANDS:
            raise self._file.error(
                "neither its name nor a header file gives a subband from 0 to 511. Give --subband."
            )
        else:
            # The name is stamped at the end of the first integration.
            seconds, subband = settings.integration_s, np.array([settings.subband])
            time = settings.stamp_unix_s + (np.arange(self._count)[:, None] - 0.5) * seconds
        receiver = settings.receiver
        frequency = receiver.frequency_hz(subband)
        tiles = receiver.field == "HBA" and station.element is None
        if tiles and settings.pointing is None:
            self._warnings.append(UNPOINTED)
        if receiver.field == "LBA" and (options.hba_elements or options.pointing):
            self._warnings.append("--hba-elements and --pointing do not apply to the LBA.")
        digest, sample_digest = self._digests(frequency)
        return Listing(
            name=self._file.name,
            format="lofar-acc" if self._sweep else "lofar-xst",
            station=station,
            frequency_hz=frequency,
            time_unix_s=time,
            n_samples=seconds * receiver.subband_width_hz,
            double_precision=True,
            digest=digest,
            sample_digest=sample_digest,
            subband_number=subband,
            passband_hz=receiver.passband_hz,
            pointing=settings.pointing if tiles else None,
            warnings=tuple(self._warnings),
            doubts=tuple(self._doubts),
            cross_hands=len(station.polarisations) == 2,
        )

    def _digests(self, frequency_hz: Array) -> tuple[Array, Array]:
        """Of each subband and of each matrix. Times are left out, as they come from the name."""
        rows = matrices.sample_rows(self._size)
        sample = np.empty((rows.stop - rows.start, self._size), _STORED)
        of_subbands, of_matrices = [], np.empty(self._count, np.uint32)
        with self._file.descriptor() as descriptor:
            for index in range(self._count):
                row = index * self._size + rows.start
                self._file.fill(descriptor, sample, row * sample[0].nbytes)
                of_matrices[index] = matrices.sample_digest(sample)
                if index < len(frequency_hz):
                    of_subbands.append(matrices.digest(sample, frequency_hz[index], self._count))
        return np.array(of_subbands), of_matrices.reshape(-1, len(frequency_hz))
