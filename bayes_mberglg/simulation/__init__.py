"""Monte Carlo studies, power and sample size, and calibration of the posterior."""

from .accuracy import Study, study
from .calibration import Calibration, calibrate
from .planning import Power, power
from .protocols import cluster_trial
from .scenario import Scenario

__all__ = [
    "Calibration",
    "Power",
    "Scenario",
    "Study",
    "calibrate",
    "cluster_trial",
    "power",
    "study",
]
