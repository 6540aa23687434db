"""The tests of significance that an ML fit offers."""

from collections.abc import Sequence

import pandas as pd

from ..analysis import significance
from ..analysis.table_notes import noted
from ..errors import check_choice
from .base import Estimates


class Testing(Estimates):
    """Tests of terms and of linear hypotheses."""

    def anova(self, test: str = "lr", *, robust: bool = False) -> pd.DataFrame:
        """Type II tests: each term is tested after all the terms that do not contain it.

        Parameters
        ----------
        test : {"lr", "wald"}
            Likelihood-ratio tests, which refit the model with all its random terms, or Wald
            tests, which need no refit.
        robust : bool
            Base Wald tests on the cluster-robust covariance.

        Returns
        -------
        DataFrame
            `df`, the chi-square `statistic` and `p`, indexed by term.
        """
        if isinstance(test, Estimates):
            raise TypeError("anova() tests one fit's terms. To test two fits, use compare(a, b).")
        check_choice("test", test, ("lr", "wald"))
        if robust and test == "lr":
            raise ValueError("A likelihood-ratio test has no robust form. Use test='wald'.")
        draws = self._checked_draws(robust)
        table = significance.anova(self.model.design, draws, self.optimum, test)
        return noted(table, table.attrs["note"], "They are cluster-robust." * robust)

    def wald_test(self, hypotheses: str | Sequence[str], *, robust: bool = False) -> pd.Series:
        """A joint Wald test of linear hypotheses about the parameters.

        Parameters
        ----------
        hypotheses : str or list of str
            Equations in the names of `params`, such as `"a = b, c = 0"` or `"a + 6 * b = 0"`.
        robust : bool
            Use the cluster-robust covariance.

        Returns
        -------
        Series
            `df`, the chi-square `statistic` and `p`.
        """
        draws = self._checked_draws(robust)
        return significance.wald_test(self.model.design, draws, hypotheses, self.bse.to_numpy())
