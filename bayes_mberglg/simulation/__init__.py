"""Monte Carlo studies, power and sample size, and calibration of the posterior."""

from .accuracy import Study, study
from .planning import Power, power
from .scenario import Scenario

__all__ = ["Power", "Scenario", "Study", "power", "study"]
