import io
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import gpuseg
from support import nested, optional

pd = optional("pandas")

IMAGE, TRUTH = nested()


def test_a_result_shows_itself_as_its_check_picture(run):
    logits = 5.0 * np.equal.outer([1, 2, 3], TRUTH)
    for result in (gpuseg.segment(IMAGE, 3), gpuseg.refine(logits, logits=True)):
        result.preview("p.png", overwrite=True)
        with Image.open(io.BytesIO(result._repr_png_())) as shown, Image.open("p.png") as saved:
            np.testing.assert_array_equal(shown, saved)


def test_its_repr_is_one_line_with_the_volumes_and_the_proof():
    result = gpuseg.segment(IMAGE, 3, spacing=(2, 2, 2))
    sizes = ", ".join(f"class_{k} {0.008 * np.sum(k == TRUTH):.4g} mL" for k in (1, 2, 3))
    proof = f"gap {result.gap:.1e}, {result.iterations} iterations on cpu"
    assert repr(result) == f"<Segmentation of 28 x 24 x 20: {sizes}; {proof}>"
    many = repr(gpuseg.refine(9.0 * np.equal.outer(range(40), TRUTH), logits=True))
    assert "and 36 more" in many and len(many) < 160
    with pytest.warns(gpuseg.ConvergenceWarning):
        capped = gpuseg.solve(np.random.default_rng(0).random((3, 9, 9)), 1, max_num_iter=2)
    assert repr(capped).startswith("<Solution of 9 x 9: energy") and "not converged" in repr(capped)


def test_its_table_goes_into_pandas_as_the_tsv_does(run):
    result = gpuseg.segment(
        np.stack([IMAGE, -IMAGE]), 3, channel_axis=0, spacing=(1, 2, 3), fractions=True
    )
    result.save("o.nii")
    pd.testing.assert_frame_equal(
        pd.DataFrame(result.table()), pd.read_csv(Path("o.tsv"), sep="\t"), rtol=1e-4
    )
