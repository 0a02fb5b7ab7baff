"""Saved models of each format version give the labels that they gave when they were written."""

from pathlib import Path

import numpy as np
import pytest

import gpuseg
from make_models import stripes
from support import agreement


@pytest.mark.parametrize("name", ["classifier", "classes"])
@pytest.mark.parametrize("version", [1, 2])
def test_a_stored_model_gives_the_same_labels(version, name):
    assert_same_labels(version, name)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_a_stored_model_with_dinov2_gives_the_same_labels(real_network):
    assert_same_labels(1, "dinov2")


def assert_same_labels(version, name):
    path = Path(__file__).parent / f"models_format_{version}" / f"{name}.json"
    result = gpuseg.segment(1.5 * stripes(1)[0], alpha=0.1, model=path)
    assert agreement(result, np.load(path.with_suffix(".npz"))["labels"]) > 0.999
    assert [row["name"] for row in result.table()] == ["dark", "grey", "bright"]
