"""Which subjects of a cohort are outliers, and what its page plots."""

import numpy as np
import pytest

from gpuseg.batch import bids, page
from gpuseg.batch.figures import Figures
from gpuseg.presets import StructuresPreset


def cohort(volumes):
    common = {"status": "done", "message": None, "output": "x", "icv_ml": 1500.0}
    names = [f"volume_ml_{name}" for name in StructuresPreset.names()]
    return [
        {"subject": f"s{k}", "participant_id": f"sub-{k}", **common}
        | dict(zip(names, row.tolist(), strict=True))
        for k, row in enumerate(volumes)
    ]


@pytest.mark.parametrize("size", [12, 30, 200])
def test_few_ordinary_subjects_are_outliers(size):
    rng = np.random.default_rng(size)
    runs = (
        10 * rng.lognormal(0, np.linspace(0.08, 0.5, 32), (size, 32)) for _ in range(600 // size)
    )
    assert np.mean([Figures.of(cohort(volumes)).outliers for volumes in runs]) < 0.03


def test_a_loss_is_found_against_the_trend_with_age():
    rng, ages = np.random.default_rng(0), np.linspace(20, 80, 30)
    volumes = 10 * rng.lognormal(0, 0.04, (30, 32)) * np.exp(-ages / 60)[:, None]
    volumes[0, 5] /= 2
    rows, known = cohort(volumes), {f"sub-{k}": age for k, age in enumerate(ages[:-1])}
    assert not any(Figures.of(rows).outliers)
    figures = Figures.of(rows, known)
    assert np.flatnonzero(figures.outliers).tolist() == [0]
    assert "hippocampi (mL)" in figures.plotted and "Left-Cerebellum-Cortex (mL)" in figures.plotted
    text = page.render(figures, [None] * 30)
    assert text.count("<figure>") == text.count(">age<") <= 12


def test_ages_as_people_write_them(tmp_path):
    cells = ["31", " 7.5", "40,5", "89+", "20-25", "n/a", "", "old", "-3"]
    lines = ["participant_id\tAge", *(f"sub-{k}\t{cell}" for k, cell in enumerate(cells)), "sub-9"]
    (tmp_path / "participants.tsv").write_text("\r\n".join(lines), "utf-16")
    assert [*bids.ages(tmp_path).values()] == [31, 7.5, 40.5, 89, 22.5]
