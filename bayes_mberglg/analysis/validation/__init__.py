"""How well a model's risks predict outcomes: discrimination, accuracy and calibration."""
