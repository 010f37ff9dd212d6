from .procedure import calibrate
from .result import Calibration, Quality

__all__ = ["Calibration", "Quality", "calibrate"]
