"""Why a draw has no certificate."""


class CertificationError(RuntimeError):
    """A draw cannot meet its tolerance. The message gives the bound reached and what to change."""


class RoundingError(CertificationError):
    """Rounding alone is beyond the tolerance, so more work would not help."""


class NotPositiveSemidefiniteError(CertificationError, ValueError):
    def __init__(self, evidence: str) -> None:
        super().__init__(evidence)

    def __str__(self) -> str:
        return (
            f"the kernel is not positive semidefinite on these points ({self.args[0]}), so no Gaussian process "
            "has it as its covariance: check the kernel's formula and its distance"
        )
