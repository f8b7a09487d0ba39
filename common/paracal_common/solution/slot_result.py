"""The answer for one time slot and polarisation."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from paracal_common.arrays import Array
from paracal_common.bundles import bundle
from paracal_common.solution.layout import SLOT_ARRAYS, SLOT_FIGURES, SOURCE_ARRAYS, Column

Verdict = Literal["good", "poor"]


@bundle
class FittedSources:
    """The calibrators in their listed order, then the weak sources that were found."""

    name: tuple[str, ...]
    listed: Array
    """(source,) bool: false for a weak source."""
    direction_lm: Array
    """(source, 2): nominal direction in mid-slot."""
    shift_lm: Array
    """(source, 2), at the reference frequency."""
    shift_sigma: Array
    """(source, 2); zero for the reference, and as wide as the sector for a source too faint."""
    directional_gain: Array
    """(source,); for a weak source, its power over the reference calibrator's."""
    directional_gain_sigma: Array
    """(source,)."""
    spectral_slope: Array
    """(source,): fitted extra power of f/f0; zero where it was not fitted."""
    significance: Array
    """(source,), in standard deviations."""


@dataclass(frozen=True)
class SkyImages:
    """Images of one subband: (m, l) pixels, NaN past the horizon."""

    frequency_hz: float
    before: Array
    after: Array
    source_lm: Array
    """(source, 2): where each fitted source appears at this frequency."""
    model: Array | None = None
    """The fitted sky, imaged as the data are."""
    residual: Array | None = None
    """`after` less `model`."""
    centre_lm: tuple[float, float] = (0.0, 0.0)
    half_width: float = 1.0
    """From the middle pixel to the outermost. The defaults are the whole sky."""


@bundle
class SlotResult:
    """Arrays are (subband, antenna) unless they say otherwise, and NaN where there is no value."""

    gain: Array
    flag: Array
    gain_sigma: Array
    noise_power: Array
    noise_power_sigma: Array
    interpolated: Array
    """(subband,) bool: left out of the fit, and covered by the smooth model."""
    delay_s: Array
    """(antenna,), against the reference antenna; NaN unless the model is `delay`."""
    delay_sigma_s: Array
    """(antenna,)."""
    antenna_faults: tuple[str, ...]
    """(antenna,): why it is flagged; empty if it is not."""
    subband_faults: tuple[str, ...]
    """(subband,): why it was left out; empty if it was not."""
    reference_antenna: int
    """-1 if nothing was solved."""
    reference_source: str
    sources: FittedSources
    gain_model: str
    terms: int
    """Zero for `per-subband`."""
    verdict: Verdict
    reasons: tuple[str, ...]
    """Why the verdict is poor."""
    notes: tuple[str, ...]
    """What the operator should know, whatever the verdict."""
    converged: bool
    rounds: int
    invalid_entries: int
    """Covariance entries that were NaN or infinite."""
    explained_power: float
    """Share of the power on the used baselines that the model explains."""
    error_inflation: float
    """Typical factor by which error bars were widened beyond thermal noise."""
    residuals: dict[str, Array]
    """The paper's residuals, each (row, 4): outer iteration, inner iteration, local iteration
    (from 1; 0 where it does not apply) and value. Keys: `local_gain`, `primal`, `dual`,
    `thresholding`, and for each outer iteration `gain`, `sources`, `noise` and `parameters`."""
    images: SkyImages | None
    xy_phase_rad: Array | None = None
    """(subband,): only in Y's result, and against the X gains of the same time slot."""
    xy_phase_sigma_rad: Array | None = None


def failed_slot(n_subbands: int, n_antennas: int, reason: str) -> SlotResult:
    """Return the result of a slot that has no solution: all flagged, and poor."""
    sizes = {"subband": n_subbands, "antenna": n_antennas, "source": 0, "lm": 2}

    def blanks(columns: dict[str, Column]) -> dict[str, Any]:
        return {name: column.blanks(sizes, per_slot=True) for name, column in columns.items()}

    values = blanks(SLOT_ARRAYS) | {name: column.blank for name, column in SLOT_FIGURES.items()}
    values |= {name: tuple(values[name]) for name in ("antenna_faults", "subband_faults")}
    sources = FittedSources(name=(), listed=np.zeros(0, bool), **blanks(SOURCE_ARRAYS))
    return SlotResult(
        **values, sources=sources, reasons=(reason,), notes=(), residuals={}, images=None
    )
