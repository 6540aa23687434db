"""No public result depends on the order of rows, on labels, on precision or on aggregation."""

import inspect
import re
from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st
from scipy import special

import bayes_mberglg as mb
from bayes_mberglg.compat import loo_fields
from tests.posteriors import normal_posterior

FIXED = "arm + I(dose > 0.2) + x"
LOGIT = {"link": "logit", "random_effect": "normal"}
MODELS = {
    "MBerGLG": (f"y ~ {FIXED} + (1 | id)", {}),
    "rare events": (f"rare ~ {FIXED} + (1 | id)", {"random_effect": "none"}),
    "times": (f"Surv(time, y) ~ C(period) + {FIXED} + (1 | id)", {"breaks": [0.1, 0.3, 0.7]}),
    "nested": (f"y ~ {FIXED} + (1 | site) + (1 | id)", LOGIT),
    "slope": (f"y ~ {FIXED} + (1 + x | id)", LOGIT),
}
CLUSTERS = 36
SPELLINGS = {
    "numbers": lambda k: 1000 - 7 * k,
    "decimals": lambda k: round(0.1 * (CLUSTERS - k), 1),
    "text": lambda k: f"{'zYx'[k % 3]} {k}",
    "dates": lambda k: pd.Timestamp("2020-01-01") - pd.Timedelta(days=k),
}


@cache
def base():
    """Single rows. Those of one `cell` have the same covariates."""
    rng, (id_, visit) = np.random.default_rng(5), np.divmod(np.arange(4 * CLUSTERS), 4)
    data = pd.DataFrame({"id": id_, "site": id_ // 4, "arm": id_ % 3, "cell": 4 * id_ + visit})
    data["dose"] = rng.choice([0.1, 0.2, 0.3, 0.7], len(data))
    data["x"] = np.array([-1.1, -0.3, 0.35, 1.2])[visit]
    data["eta"] = rng.normal(size=CLUSTERS)[id_] + rng.normal(size=9)[data.site]
    data["eta"] += (0.5 + rng.normal(size=CLUSTERS)[id_]) * data.x
    data = data.loc[data.index.repeat(rng.integers(1, 5, len(data)))].reset_index(drop=True)
    data["y"] = rng.binomial(1, special.expit(data.pop("eta")))
    data["time"] = rng.choice([0.1, 0.2, 0.3, 0.7], len(data))
    first = data[data.id < 30].groupby("id").sample(1, random_state=1).index
    return data.assign(rare=data.index.isin(first) * 1)


@dataclass(frozen=True)
class Form:
    """One way of holding the same data."""

    order: object = None  # a seed, or "outcome"
    groups: str | None = None
    arms: tuple = (0, 1, 2)
    categorical: bool = False
    precision: str = "float64"
    counts: str | None = None

    def label(self, k):
        return SPELLINGS[self.groups](k) if self.groups else k

    def spelt(self, data):
        data = data.assign(arm=np.array(self.arms, dtype=object)[data.arm])
        data["arm"] = pd.Categorical(data.arm, self.arms)
        for name in {"id", "site"} & set(data):
            data[name] = data[name].map(self.label)
        data = data.astype(dict.fromkeys(data.select_dtypes(float), self.precision))
        return data.astype({"id": "category"}) if self.categorical else data

    def model(self, name):
        formula, options = MODELS[name]
        data, y = base(), "rare" if name == "rare events" else "y"
        keys = ["id", "site", "arm", "cell", "dose", "x", *["time"] * (name == "times")]
        if self.counts == "trials" and name != "times":
            data = data.groupby(keys)[y].agg(**{y: "sum", "n": "size"}).reset_index()
            options = options | {"trials": "n"}
        elif self.counts:
            data = data.groupby([*keys, y]).size().reset_index(name="n")
            options = options | {"frequencies": "n"}
        if self.order == "outcome":
            data = data.sort_values(y, kind="stable")
        elif self.order is not None:
            data = data.sample(frac=1, random_state=self.order)
        return mb.Model(formula, self.spelt(data), **options)

    def new(self, fit):
        rows = base().iloc[[0, 3, 7, 40]]
        return self.spelt(rows.assign(period=[1, 2, 3, 2]) if fit.model.design.follow_up else rows)

    def by_cluster(self, table):
        return table.loc[[self.label(k) for k in range(CLUSTERS)]]


def digits(text):
    """The numbers with five decimals, which leaves out those in labels."""
    return [float(x) for x in re.findall(r"-?\d+\.\d{5}", text)]


def by_cell(fit, values):
    return pd.DataFrame(np.asarray(values)).groupby(fit.model.design.frame.cell.to_numpy()).mean()


def saved(fit, form, folder):
    fit.save(folder / "fit.nc")
    return mb.load(folder / "fit.nc").predict(form.new(fit), "cluster")


SHARED = {
    "bse": lambda fit, form: fit.bse,
    "conf_int": lambda fit, form: fit.conf_int(),
    "contrasts": lambda fit, form: fit.contrasts("dose", average="grid"),
    "effects": lambda fit, form: fit.effects(),
    "marginal_coefficients": lambda fit, form: fit.marginal_coefficients(),
    "means": lambda fit, form: fit.means("arm").drop(columns="arm"),
    "nobs": lambda fit, form: [fit.nobs, fit.n_clusters, fit.converged, len(fit.diagnoses)],
    "params": lambda fit, form: fit.params,
    "predict": lambda fit, form: pd.concat(
        [fit.predict(form.new(fit), kind) for kind in ("marginal", "cluster", "zero", "new group")]
    ),
    "r2": lambda fit, form: fit.r2(),
    "ratios": lambda fit, form: (
        fit.odds_ratios() if fit.model.link == "logit" else fit.hazard_ratios()
    ),
    "summary": lambda fit, form: fit.summary().table.iloc[:, :4],
    "tidy": lambda fit, form: fit.tidy(),
    "validate": lambda fit, form: fit.validate(),
}
WITH_EFFECTS = {
    "group_coefficients": lambda fit, form: form.by_cluster(fit.group_coefficients()),
    "group_risks": lambda fit, form: form.by_cluster(fit.group_risks()),
    "random_covariance": lambda fit, form: fit.random_covariance(),
    "heterogeneity": lambda fit, form: fit.heterogeneity(),
    "random_effects": lambda fit, form: form.by_cluster(fit.random_effects()),
}
REPEATED = {
    "poststratified": lambda fit, form: fit.means(data=form.new(fit), weights="dose"),
    "correlation": lambda fit, form: fit.correlation(form.new(fit)[:3]),
    "simulate": lambda fit, form: fit.simulate(3, data=form.new(fit)[:3], random_seed=1),
}
TIMES = {
    "median_survival": lambda fit, form: fit.median_survival(interpolate=True),
    "restricted_mean": lambda fit, form: fit.restricted_mean(np.array([0.7], form.precision)),
    "simulate_events": lambda fit, form: fit.simulate_events(
        9, data=form.new(fit)[:3].drop(columns="period"), random_seed=1
    ),
    "survival": lambda fit, form: fit.survival(times=np.array([0.1, 0.7], form.precision)),
    "survival_differences": lambda fit, form: fit.survival_differences("arm"),
}
ML = {
    "anova": lambda fit, form: fit.anova(),
    "cov_params": lambda fit, form: fit.cov_params(),
    "llf": lambda fit, form: [fit.llf, fit.aic, fit.bic, *fit.tvalues, *fit.pvalues],
    "influence": lambda fit, form: form.by_cluster(fit.influence(refits=0)),
    "reml": lambda fit, form: fit.model.fit(method="reml").anova(),
    "penalised": lambda fit, form: fit.model.fit(method="penalised").params,
    "profile": lambda fit, form: fit.profile("x", [fit.params["x"] + 0.1]),
    "robust_bse": lambda fit, form: fit.robust_bse,
    "table": lambda fit, form: digits(str(mb.table(fit, decimals=5, criteria=False))),
    "wald_test": lambda fit, form: fit.wald_test("x = 0"),
}
BAYES = {
    "loo": lambda fit, form: np.sort(loo_fields(fit.loo()).pointwise),
    "influence": lambda fit, form: form.by_cluster(fit.influence()),
    "hypothesis": lambda fit, form: fit.hypothesis("x > 0.2"),
    "log_evidence": lambda fit, form: fit.log_evidence()[["estimate"]],
    "predict_draws": lambda fit, form: fit.predict_draws(form.new(fit), "cluster").values[0],
}
# A seed deals its numbers to the rows in their order, so these agree only in distribution.
# The permutation test needs a variable with one coefficient, and its own tests try other labels.
RANDOM = {"permutation_test", "check", "envelope", "posterior_predictive", "report", "residuals"}


def calls_for(name):
    calls = SHARED | (TIMES if name == "times" else REPEATED)
    if name == "rare events":
        return {k: v for k, v in calls.items() if k != "correlation"}
    return calls | WITH_EFFECTS


@cache
def results(name, form, folder):
    fit = form.model(name).fit()
    found = {f"ML {k}": call(fit, form) for k, call in (calls_for(name) | ML).items()}
    found["save"] = saved(fit, form, folder)
    found["fitted rows"] = [] if name == "times" else by_cell(fit, fit.predict())
    if name == "MBerGLG":
        checks = fit.check(by="x", order="x", replications=499, random_seed=1)
        shared = checks.index.str.contains("spread of totals|clusters|rate")
        found["check"] = checks.loc[shared, "observed"]
        posterior = normal_posterior(fit.model, fit.params, fit.cov_params() / 4, draws=50)
        found |= {k: call(posterior, form) for k, call in (calls_for(name) | BAYES).items()}
    return {k: pd.DataFrame(value).select_dtypes("number") for k, value in found.items()}


def test_no_method_is_left_out():
    tried = {*SHARED, *WITH_EFFECTS, *REPEATED, *TIMES, *ML, *BAYES, *RANDOM}
    for kind in mb.MLFit, mb.BayesFit:
        public = {n for n, _ in inspect.getmembers(kind, inspect.isfunction) if n[0] != "_"}
        assert public - tried == {"save", "odds_ratios", "hazard_ratios"}


FORMS = st.builds(
    Form,
    order=st.integers(0, 99),
    groups=st.sampled_from(list(SPELLINGS)),
    arms=st.sampled_from([("b", "a", "c"), (2.5, 0.5, 1.5), ("é", "1", "None")]),
    categorical=st.booleans(),
    precision=st.sampled_from(["float32", "float64"]),
    counts=st.sampled_from(["trials", "frequencies", None]),
)


@pytest.mark.filterwarnings("ignore:LOO is unreliable", "ignore:Robust errors from only")
@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * (n in ("nested", "slope"))) for n in MODELS]
)
@settings(max_examples=2, phases=[Phase.explicit, Phase.generate])
@example(form=Form("outcome", "decimals", precision="float32"))
@example(form=Form(1, "text", ("z", "y", "x"), True, "float32", "frequencies"))
@given(form=FORMS)
def test_the_form_of_the_data_changes_no_result(tmp_path_factory, name, form):
    folder = tmp_path_factory.getbasetemp()
    expected, found = results(name, Form(), folder), results(name, form, folder)
    for key, table in expected.items():
        tolerance = np.full(table.shape[1], 2e-5)
        if name in ("nested", "slope"):  # integrated to a tolerance, with sampled limits of effects
            sampled = key in ("ML predict", "ML random_effects", "ML group_risks", "save")
            tolerance = np.where(table.columns.isin(["lower", "upper"]) & sampled, 0.02, 2e-3)
        assert found[key].shape == table.shape, key
        close = np.isclose(found[key], table, rtol=tolerance, atol=tolerance, equal_nan=True)
        assert close.all(), f"{key}\n{found[key]}\n{table}"
