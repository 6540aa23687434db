"""The paper's five simulation scenarios, and the misspecification table that it prints."""

from collections.abc import Sequence
from io import StringIO
from typing import Any

import pandas as pd

from .scenario import Scenario

CLUSTERS = (30, 60, 90, 120, 150)
SCALES = (0.5, 1.0, 2.0)
TITLES = {
    1: "MBerGLG data and fit, x uniform",
    2: "MBerGLG data and fit, x binary",
    3: "normal-intercept cloglog data, MBerGLG fit, x uniform",
    4: "MBerGLG data, normal-intercept probit fit, x normal",
    5: "MBerGLG data, normal-intercept cloglog fit, x normal",
}
MISSPECIFIED = (3, 4, 5)
ASSUMPTIONS = (
    "The paper gives no cluster sizes, so they are assumed. The coefficients are (1, -1). x is "
    "drawn afresh for every row of every data set, and a binary x is 1 half of the time. Lambda "
    "is 0.5, 1 and 2, and is the standard deviation of a normal intercept. Scenario 3 keeps the "
    "uniform x, and scenarios 4 and 5 fit the same cloglog data by the exact likelihood."
)

_DESIGNS: dict[int, tuple[str, dict[str, Any]]] = {
    1: ("uniform", {}),
    2: ("binary", {}),
    3: ("uniform", {"random_effect": "normal", "fit_random_effect": "loggamma"}),
    4: ("normal", {"fit_link": "probit", "fit_random_effect": "normal"}),
    5: ("normal", {"fit_random_effect": "normal"}),
}
_PARAMETERS = ("scale", "Intercept", "x")
# λ, the measure and n, then the three parameters in each of scenarios 3, 4 and 5.
_PRINTED = """
0.5 bias  30 -0.026  0.323 -0.159  0.135  0.000  0.643  0.134 -0.334  0.643
0.5 bias  60 -0.042  0.142 -0.019  0.109 -0.036  0.642  0.032 -0.425  0.655
0.5 bias  90 -0.061  0.112 -0.006  0.123 -0.037  0.630  0.022 -0.436  0.662
0.5 bias 120 -0.062  0.115 -0.016  0.119 -0.055  0.653  0.011 -0.447  0.664
0.5 bias 150 -0.061  0.103  0.001  0.122 -0.044  0.628  0.010 -0.455  0.673
0.5 rmse  30  0.277  0.922  0.886  0.553  0.457  0.763  0.754  0.625  0.780
0.5 rmse  60  0.183  0.319  0.294  0.270  0.256  0.707  0.349  0.516  0.719
0.5 rmse  90  0.161  0.250  0.228  0.212  0.185  0.668  0.228  0.482  0.697
0.5 rmse 120  0.157  0.232  0.207  0.188  0.169  0.681  0.141  0.471  0.690
0.5 rmse 150  0.143  0.203  0.181  0.179  0.141  0.651  0.111  0.470  0.690
1.0 bias  30 -0.277  0.361 -0.054  0.110 -0.296  0.671  0.220 -0.611  0.606
1.0 bias  60 -0.221  0.309  0.001  0.045 -0.367  0.687  0.088 -0.683  0.644
1.0 bias  90 -0.216  0.266  0.026  0.042 -0.359  0.676  0.048 -0.740  0.666
1.0 bias 120 -0.217  0.252  0.040  0.036 -0.378  0.663  0.014 -0.748  0.674
1.0 bias 150 -0.206  0.258  0.039  0.055 -0.385  0.694  0.012 -0.758  0.663
1.0 rmse  30  0.451  0.960  0.867  0.770  0.708  0.905  1.031  0.931  0.979
1.0 rmse  60  0.303  0.549  0.433  0.288  0.502  0.813  0.612  0.835  0.815
1.0 rmse  90  0.263  0.414  0.318  0.193  0.427  0.746  0.377  0.821  0.782
1.0 rmse 120  0.251  0.366  0.282  0.172  0.430  0.715  0.221  0.786  0.740
1.0 rmse 150  0.234  0.346  0.243  0.158  0.427  0.737  0.151  0.778  0.709
2.0 bias  30 -1.129  0.860  0.006  0.098 -0.306  0.660  0.265 -0.597  0.644
2.0 bias  60 -1.383  0.752  0.041  0.060 -0.340  0.645  0.102 -0.689  0.637
2.0 bias  90 -1.698  0.713  0.077  0.039 -0.390  0.694  0.045 -0.723  0.653
2.0 bias 120 -0.881  0.685  0.083  0.042 -0.377  0.680  0.019 -0.757  0.681
2.0 bias 150 -0.712  0.658  0.109  0.048 -0.371  0.679  0.013 -0.751  0.670
2.0 rmse  30  1.518  1.522  1.195  0.667  0.663  0.874  1.130  0.982  1.012
2.0 rmse  60  1.812  1.032  0.696  0.365  0.503  0.768  0.621  0.851  0.822
2.0 rmse  90  2.130  0.896  0.541  0.196  0.458  0.763  0.386  0.793  0.739
2.0 rmse 120  1.110  0.819  0.456  0.172  0.429  0.735  0.276  0.798  0.747
2.0 rmse 150  0.738  0.772  0.420  0.157  0.412  0.722  0.163  0.775  0.718
"""


def name(number: int, scale: float) -> str:
    """A scenario's name in the study's table."""
    return f"scenario {number}, lambda {scale:g}"


def scenarios(numbers: Sequence[int], visits: Sequence[int]) -> dict[str, Scenario]:
    """These scenarios at each λ, by name."""
    found = {}
    for number in numbers:
        x, models = _DESIGNS[number]
        scale_name = "sigma" if models.get("random_effect") == "normal" else "lambda"
        for scale in SCALES:
            params = {"Intercept": 1.0, "x": -1.0, scale_name: scale}
            found[name(number, scale)] = Scenario(params, {"x": x}, visits=visits, **models)
    return found


def rows(table: pd.DataFrame, number: int) -> pd.DataFrame:
    """One scenario's part of a study's table, by λ, n and parameter. σ and λ are both "scale"."""
    scale = table["scenario"].map({name(number, scale): scale for scale in SCALES})
    parameter = table["parameter"].replace({"lambda": "scale", "sigma": "scale"})
    indexed = table.set_index([scale, table["clusters"], parameter])[scale.notna().to_numpy()]
    return indexed.rename_axis(["lambda", "n", None])


def beside_printed(ours: pd.DataFrame, number: int) -> pd.DataFrame:
    """The bias and RMSE in a misspecified scenario's `rows`, beside the printed ones."""
    printed = pd.read_csv(StringIO(_PRINTED), sep=r"\s+", header=None, index_col=[0, 1, 2])
    printed.index.names = ["lambda", "measure", "n"]
    printed.columns = pd.MultiIndex.from_product([MISSPECIFIED, _PARAMETERS])
    columns = {}
    for parameter in _PARAMETERS:
        columns[parameter, "here"] = [
            ours.loc[(scale, n, parameter), measure] for scale, measure, n in printed.index
        ]
        columns[parameter, "paper"] = printed[number, parameter].tolist()
    return pd.DataFrame(columns, printed.index)
