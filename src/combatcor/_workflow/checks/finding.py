"""What a check of a study can find."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Finding:
    check: str
    about: str
    figure: float
    advice: str
    #: A note needs no action. A warning is for the user to decide, and its advice ends with the next step.
    level: Literal["note", "warning"] = "warning"
    #: Whether, beyond that, the p-values are likely to be wrong.
    urgent: bool = False
