"""What the checks of a solution say."""

from paracal_common.arrays import Array
from paracal_common.bundles import bundle

CLOCK, FITS = "The clock seems", "The sky fits"
SIGN, BRIGHTER = "The data fit better with the other phase sign", "Brighter sources are up"
RIVALS = (CLOCK, FITS, SIGN, BRIGHTER)
"""How the reasons begin that name a mistake in the set-up, and so hold for both polarisations."""


@bundle
class Findings:
    reasons: tuple[str, ...] = ()
    """Why the solution should not be trusted."""
    notes: tuple[str, ...] = ()
    """What the operator should know, whatever the verdict."""
    displacement: float = 0.0
    """How far the sky may lie from where the model has it, in direction cosines on each axis."""
    disagreement_rad: float = 0.0
    """RMS phase by which another sound reading of the data differs."""
    examined: tuple[Array, Array] | None = None
    """The problem's rows that were judged, and their (row, antenna) gains in standard errors."""
    suspected: tuple[str, ...] = ()
    """A large rival that fits only a little better. It is named if the solve is poor anyway."""

    def __add__(self, other: "Findings") -> "Findings":
        return Findings(
            self.reasons + other.reasons,
            self.notes + other.notes,
            max(self.displacement, other.displacement),
            max(self.disagreement_rad, other.disagreement_rad),
            self.examined or other.examined,
            self.suspected + other.suspected,
        )


def poor(reason: str) -> Findings:
    return Findings(reasons=(reason,))


def noted(note: str) -> Findings:
    return Findings(notes=(note,))


def explains_too_little(subject: str, share: float) -> Findings:
    return poor(
        f"{subject} only {share:.0%} of the correlated power. Check the antenna positions, "
        "frequencies and sky, and look for interference."
    )


def unconfirmed(name: str) -> Findings:
    return noted(
        f"No second calibrator is bright enough to confirm the fit on {name}; it rests on the "
        "given positions and time."
    )
