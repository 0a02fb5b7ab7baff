"""The figures by which a cohort's subjects are compared, and which of them are outliers.

A figure is tested on a log scale, as volumes are skewed, and against its trend with age where that
is known. The limit allows for the number of figures and for the uncertainty of the cohort's spread.
"""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from gpuseg.base.arrays import Floats
from gpuseg.reports import units

Row: TypeAlias = Mapping[str, Any]
Column: TypeAlias = list[float | None]

_UNITS = {"fraction_volume_ml_": "mL", "volume_ml_": "mL", "voxels_": "voxels"}
_LEAST_LIMIT = 3.5  # robust standard deviations
_FALSE_ALARMS = 0.01  # the fraction of ordinary subjects that may be called outliers
_EFFICIENCY = 0.37  # of the median absolute deviation, relative to the standard deviation
_LEAST_FREEDOM = 8  # or a small cohort could have no outlier at all
_FEWEST, _FEWEST_AGES = 4, 10
_LEAST_SPREAD = 0.02  # or in a uniform cohort any difference would stand out
_FLOOR = 0.1  # of the mean, which is added so that a volume of 0 has a logarithm
_FEW, _MOST_PLOTS = 8, 12
_OF_BRAINS = {  # the sums that are plotted for a brain's structures
    "cortex": r".*-Cerebral-Cortex|ctx-.h-.*",
    "cerebral white matter": r".*-Cerebral-White-Matter",
    "lateral ventricles": r".*-Lateral-Ventricle",
    "hippocampi": r".*-Hippocampus",
    "thalami": r".*-Thalamus",
    "cerebellum": r".*-Cerebellum-.*",
}


@dataclass(frozen=True)
class Figures:
    rows: Sequence[Row]
    """Those of cohort.tsv."""
    ages: Column

    @classmethod
    def of(cls, rows: Sequence[Row], ages: Mapping[str, float] | None = None) -> "Figures":
        return cls(rows, [(ages or {}).get(row.get("participant_id", "")) for row in rows])

    @cached_property
    def columns(self) -> dict[str, Column]:
        """By their titles. The volumes are partial-volume estimates where there are any."""
        rows = self.rows
        known = dict.fromkeys(key for row in rows for key in row if row[key] is not None)
        for prefix, unit in _UNITS.items():  # noqa: B007
            if names := [key.removeprefix(prefix) for key in known if key.startswith(prefix)]:
                break
        volumes: dict[str, Column] = {n: [row.get(prefix + n) for row in rows] for n in names}
        size = 1.0
        if unit == "mL":
            unit, size = units.fitting(v for column in volumes.values() for v in column)
        columns = {
            f"{name} ({unit})": [v and v / size for v in values]
            for name, values in (_sums(volumes) | volumes).items()
        }
        for key, title in (("objects", "objects"), ("lesion_count", "lesions")):
            if key in known:
                columns[title] = [row.get(key) for row in rows]
        if "icv_ml" in known:
            columns["ICV (mL)"] = sizes = [row.get("icv_ml") for row in rows]
            for name, values in volumes.items():
                columns[f"{name} (% of ICV)"] = [
                    100 * volume / icv if icv and volume is not None else None
                    for volume, icv in zip(values, sizes, strict=True)
                ]
        return columns

    @cached_property
    def scores(self) -> dict[str, list[float]]:
        """Each value's distance from what is expected, in robust standard deviations."""
        ages = np.array(self.ages, float)
        return {
            title: _scores(np.array(values, float), ages).tolist()
            for title, values in self.columns.items()
        }

    @cached_property
    def limit(self) -> float:
        """The score from which a subject is an outlier, by Bonferroni's correction."""
        from scipy.special import stdtrit

        freedom = _EFFICIENCY * sum(bool(row["output"]) for row in self.rows)
        tail = _FALSE_ALARMS / 2 / max(len(self.columns), 1)
        return max(_LEAST_LIMIT, round(-float(stdtrit(max(freedom, _LEAST_FREEDOM), tail)), 1))

    @cached_property
    def deviations(self) -> list[float]:
        """Each subject's greatest score."""
        scores = self.scores.values()
        return [max((abs(c[k]) for c in scores), default=0) for k in range(len(self.rows))]

    @property
    def outliers(self) -> list[bool]:
        return [deviation > self.limit for deviation in self.deviations]

    @cached_property
    def plotted(self) -> list[str]:
        """The titles of a few figures that sum up the cohort, and then of those with outliers."""
        titles = [*self.columns]
        if len(titles) <= _MOST_PLOTS:
            return titles
        main = [title for title in titles if title.rpartition(" (")[0] in _OF_BRAINS]
        main = main or titles[:_FEW]
        main += [title for title in ("objects", "ICV (mL)") if title in titles]
        worst = {title: max(map(abs, scores)) for title, scores in self.scores.items()}
        odd = sorted((t for t in titles if worst[t] > self.limit), key=lambda t: -worst[t])
        return [*dict.fromkeys(main + odd)][:_MOST_PLOTS]


def _sums(volumes: Mapping[str, Column]) -> dict[str, Column]:
    sums: dict[str, Column] = {}
    for title, pattern in _OF_BRAINS.items():
        parts = [values for name, values in volumes.items() if re.fullmatch(pattern, name)]
        if len(parts) > 1:
            totals = np.array(parts, float).sum(axis=0).tolist()
            sums[title] = [None if math.isnan(total) else total for total in totals]
    return sums


def _scores(values: Floats, ages: Floats) -> Floats:
    """Unknown values and ages are NaN. A subject of unknown age is compared with all."""
    scores, known = np.zeros(len(values)), ~np.isnan(values)
    if known.sum() < _FEWEST or not values[known].any():
        return scores
    logs = np.log(abs(values) + _FLOOR * abs(values[known]).mean())
    scores[known] = _standardised(logs[known])
    aged = known & ~np.isnan(ages)
    if aged.sum() >= _FEWEST_AGES:
        scores[aged] = _standardised(logs[aged] - _slope(ages[aged], logs[aged]) * ages[aged])
    return scores


def _standardised(values: Floats) -> Floats:
    deviations = values - np.median(values)
    return deviations / max(1.4826 * np.median(abs(deviations)), _LEAST_SPREAD)


def _slope(x: Floats, y: Floats) -> float:
    """Return the robust slope through the medians of the outer thirds."""
    low, _, high = np.array_split(np.argsort(x), 3)
    run = np.median(x[high]) - np.median(x[low])
    return float((np.median(y[high]) - np.median(y[low])) / run) if run else 0.0
