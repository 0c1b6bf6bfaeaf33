"""Step 6: the methods. Each is a file with a fit, and a ``Method`` that says what the rest of the package must know.

To add one, import its ``Method`` below. ``docs/contributing.md`` has an example.
"""

# isort: off
from .base import Fit, Method
from .after_correction import COMBAT_COR
from .calibrated import CALIBRATED
from .one_step import ONE_STEP
from .after_correction import NYGAARD, NAIVE
from .mixed import MIXED
from .pb import PB_T, PB_WILCOXON
# isort: on


class _Methods(dict[str, Method]):
    def __missing__(self, name: str) -> Method:
        raise ValueError(f"This result is from the method {str(name)!r}, which this combatcor lacks. Upgrade it.")


#: Every method that is imported above, by name. Users see them in that order.
METHODS = _Methods({method.name: method for method in list(globals().values()) if isinstance(method, Method)})

AUTO = "auto"
#: What ``"auto"`` means, without subjects and with them.
DEFAULT, DEFAULT_FOR_SUBJECTS = CALIBRATED, MIXED
#: The default of ``tl.gls_de``, and of the command line on log values with one batch variable.
PUBLISHED = COMBAT_COR
#: The methods behind ``tl.pb_test(test=...)``.
PB_TESTS = {"t": PB_T, "wilcoxon": PB_WILCOXON}
