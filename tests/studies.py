"""Trials of coated catheters (Niel-Weise, Stijnen and van den Broek 2007), some with no event."""

import numpy as np
import pandas as pd

TWO_ARMS = "cbind(infected, n - infected) ~ coated + (1 | study) + (0 + I(coated - 0.5) | study)"
_INFECTED = [0, 1, 2, 0, 5, 1, 1, 1, 1, 1, 0, 0, 3, 6, 0, 0, 1, 4]
_INFECTED += [3, 3, 9, 7, 6, 4, 3, 2, 19, 2, 7, 1, 5, 11, 0, 1, 3, 1]
_N = [116, 44, 208, 130, 151, 98, 174, 74, 97, 113, 66, 70, 188, 187, 118, 252, 345, 64]
_N += [117, 35, 195, 136, 157, 139, 177, 39, 103, 122, 64, 58, 175, 180, 105, 262, 362, 69]


def catheters():
    columns = {"study": np.arange(36) % 18 + 1, "coated": np.repeat([1, 0], 18)}
    return pd.DataFrame(columns | {"infected": _INFECTED, "n": _N})
