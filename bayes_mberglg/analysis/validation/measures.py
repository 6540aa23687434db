"""The AUC, the Brier score and calibration, and how each moves when a unit is left out."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

NAMES = ("auc", "brier", "calibration intercept", "calibration slope")
_TIED = 1e-10  # logits that differ by less do so through rounding alone
_FARTHEST = 36.0  # logit


def _below(keys: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For each item, the weight of those with a smaller key, and half that of its ties."""
    totals = np.bincount(keys, weights)
    return (np.cumsum(totals) - totals / 2)[keys]


@dataclass(frozen=True, eq=False)
class Predictions:
    """Yes/no outcomes `y` with their predicted `risks`. Each stands for `weights` like it."""

    risks: np.ndarray
    y: np.ndarray
    weights: np.ndarray

    @cached_property
    def _logits(self) -> np.ndarray:
        return special.logit(self.risks).clip(-_FARTHEST, _FARTHEST)

    @cached_property
    def _ranks(self) -> np.ndarray:
        order = np.argsort(self._logits)
        ranks = np.zeros(len(order), dtype=np.int64)
        ranks[order[1:]] = np.cumsum(np.diff(self._logits[order]) > _TIED)
        return ranks

    @cached_property
    def _cases(self) -> np.ndarray:
        return self.weights * self.y

    @cached_property
    def _controls(self) -> np.ndarray:
        return self.weights - self._cases

    @cached_property
    def _won(self) -> np.ndarray:
        """The weight of the pairs in which each outcome is in the right order."""
        above = self._cases.sum() - _below(self._ranks, self._cases)
        return self._cases * _below(self._ranks, self._controls) + self._controls * above

    @cached_property
    def estimates(self) -> np.ndarray:
        """The measures, as `NAMES` lists them. A slope that does not exist is NaN."""
        auc = self._won.sum() / (2 * self._cases.sum() * self._controls.sum())
        brier = np.average(np.square(self.y - self.risks), weights=self.weights)
        return np.array([auc, brier, self._intercept[0], 1 + self._line[1]])

    @cached_property
    def _centred(self) -> np.ndarray:
        return self._logits - np.average(self._logits, weights=self.weights)

    @cached_property
    def _intercept(self) -> np.ndarray:
        return self._recalibrated(np.ones((1, len(self.y))), np.zeros(1))

    @cached_property
    def _line(self) -> np.ndarray:
        """What calibration adds to the level and to the slope of the logits."""
        events, others = self._ranks[self.y > 0], self._ranks[self.y == 0]
        if events.min() >= others.max() or events.max() <= others.min():
            return np.full(2, np.nan)
        columns = np.array([np.ones(len(self.y)), self._centred])
        return self._recalibrated(columns, np.append(self._intercept, 0.0))

    def _recalibrated(self, columns: np.ndarray, start: np.ndarray) -> np.ndarray:
        """The logistic regression on these columns (rows), with the logits as its offset.

        Newton's steps are held within a reach, which halves whenever one overshoots.
        """
        found, reach = start.copy(), 1.0
        for _ in range(200):
            p = special.expit(self._logits + found @ columns)
            score = columns @ (self.weights * (self.y - p))
            step = np.linalg.lstsq((columns * (self.weights * p * (1 - p))) @ columns.T, score)[0]
            change = step @ columns
            size = np.sqrt(np.average(change**2, weights=self.weights))
            found += step * min(1.0, reach / max(size, 1e-300))
            if size < 1e-6:
                return found
            after = special.expit(self._logits + found @ columns) if size > 0.1 else p
            reach *= 1.5 if change @ (self.weights * (self.y - after)) > 0 else 0.5
        return np.full(len(start), np.nan)

    def auc_within(self, units: np.ndarray) -> float:
        """The AUC over the pairs that share a unit, or NaN if there are none."""
        pairs = np.bincount(units, self._cases) @ np.bincount(units, self._controls)
        return self._won_within(units).sum() / pairs if pairs else np.nan

    def roc(self) -> np.ndarray:
        """Rows of false and true positive rates, from the highest threshold to the lowest."""
        totals = [np.bincount(self._ranks, own)[::-1] for own in (self._controls, self._cases)]
        running = np.cumsum(np.pad(totals, ((0, 0), (1, 0))), axis=1)
        return (running / running[:, -1:]).T

    def moves(self, units: np.ndarray, share: np.ndarray | float) -> np.ndarray:
        """The change in each measure (columns) without this share of each unit's weight.

        That of the calibration is by one Newton step.
        """

        def lost(values: np.ndarray) -> np.ndarray:
            return share * np.bincount(units, values)

        def left(values: np.ndarray) -> np.ndarray:
            rest = values.sum() - lost(values)
            return np.where(np.abs(rest) > 1e-12 * np.abs(values).sum(), rest, 0.0)

        auc, brier = self.estimates[:2]
        won = self._won.sum() / 2 - lost(self._won) + share**2 * self._won_within(units)
        errors = self.weights * (np.square(self.y - self.risks) - brier)
        p = special.expit(self._logits + self._intercept)
        x = self._centred
        q = special.expit(self._logits + self._line[0] + self._line[1] * x)
        residuals, spreads = self.weights * (self.y - q), self.weights * q * (1 - q)
        a, b, c = (left(spreads * power) for power in (1.0, x, x * x))
        determinant = np.where(a * c - b * b > 1e-10 * a * c, a * c - b * b, np.nan)
        with np.errstate(divide="ignore", invalid="ignore"):
            pairs = left(self._cases) * left(self._controls)
            columns = [
                won / np.where(pairs > 0, pairs, np.nan) - auc,
                -lost(errors) / left(self.weights),
                -lost(self.weights * (self.y - p)) / left(self.weights * p * (1 - p)),
                (b * lost(residuals) - a * lost(residuals * x)) / determinant,
            ]
        return np.column_stack(columns)

    def _won_within(self, units: np.ndarray) -> np.ndarray:
        """The weight of the pairs within each unit that are in the right order."""
        keys = np.unique(units * (self._ranks.max() + 1) + self._ranks, return_inverse=True)[1]
        controls = np.bincount(units, self._controls)
        earlier = np.cumsum(controls) - controls
        return np.bincount(units, self._cases * (_below(keys, self._controls) - earlier[units]))
