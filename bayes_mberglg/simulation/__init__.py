"""Monte Carlo studies, power and sample size, and calibration of the posterior."""

from .accuracy import Study, study
from .calibration import Calibration, calibrate
from .planning import Power, power
from .scenario import Scenario

__all__ = ["Calibration", "Power", "Scenario", "Study", "calibrate", "power", "study"]
