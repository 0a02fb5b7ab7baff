"""The images of SimpleITK, ANTs and Pillow give what their files give."""

import numpy as np
import pytest
import tifffile
from nibabel.eulerangles import euler2mat
from PIL import Image

import gpuseg
from support import agreement, column, nested, optional, report, save

sitk = optional("SimpleITK")

IMAGE, TRUTH = nested()
AFFINE = np.block([[euler2mat(0.2, 0.1, 0.3) * (0.5, 0.6, 2), np.c_[[-20, 10, 35]]], [0, 0, 0, 1]])


@pytest.fixture(params=["SimpleITK", "ants"])
def read(request, run):
    library = pytest.importorskip(request.param)
    return sitk.ReadImage if library is sitk else library.image_read


def test_every_argument_takes_them_with_their_geometry(read):
    flipped = AFFINE @ [[-1, 0, 0, 27], [0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]]
    image = read(save("a.nii", IMAGE, AFFINE))
    truth, mask = (read(save("b.nii", a[::-1], flipped)) for a in (TRUTH, TRUTH - 1))
    result = gpuseg.segment([image, image], mask=truth, seeds=truth)
    np.testing.assert_allclose(result.affine, AFFINE, atol=1e-4)
    assert [row["dice"] for row in gpuseg.compare(result, truth)] == [1, 1, 1]
    assert sum(row["volume_ml"] for row in result.table()) == pytest.approx(6e-4 * IMAGE.size, 1e-4)
    foreground = read(save("p.nii", 0.01 + 0.98 * (TRUTH == 3), AFFINE))
    assert agreement(gpuseg.refine(foreground, image, mask=mask).labels, TRUTH == 3) > 0.999


def test_vector_images_have_channels(read):
    sitk.WriteImage(sitk.GetImageFromArray(np.stack([IMAGE.T, -IMAGE.T], -1), True), "v.nrrd")
    result = gpuseg.segment(read("v.nrrd"), 3)
    assert agreement(result.labels, TRUTH) == 1 and result.means.shape == (3, 2)


def test_an_array_whose_axis_order_cannot_be_checked_gets_a_warning():
    cube = IMAGE[:20, :20, :20]
    with pytest.warns(UserWarning, match="GetArrayFromImage"):
        gpuseg.segment(sitk.GetImageFromArray(cube), 3, mask=cube > 0)


@pytest.mark.parametrize("mode", ["P", "L", "RGB", "RGBA", "LA", "CMYK", "I;16"])
def test_a_pillow_image_gives_what_the_command_gives(run, mode):
    image, truth = nested((48, 40), (50, 120, 200))
    picture = Image.fromarray(255 - image.astype("u1"))
    picture.putpalette(np.repeat(np.arange(255, -1, -1), 3).astype("u1").tobytes())
    name = "x.jpg" if mode == "CMYK" else "x.png"
    (picture if mode == "P" else picture.convert("L").convert(mode)).save(name, quality=100)
    assert run("segment", name, "--labels", 3, "-o", "o.png").status == 0
    with Image.open(name) as opened, Image.open("o.png") as labels:
        for options in ({}, {"channel_axis": -1}):
            result = gpuseg.segment(opened, 3, **options)
            assert agreement(result.labels, truth) == 1
        assert [row["dice"] for row in gpuseg.compare(result, labels)] == [1, 1, 1]
        assert agreement(gpuseg.segment(opened, seeds=labels, mask=labels).labels, truth) == 1


def test_names_may_be_an_array(run):
    result = gpuseg.segment(IMAGE, 3)
    result.save("o.nii", names=np.array(["csf", "gm", "wm"]))
    assert column("name") == ["csf", "gm", "wm"]
    with pytest.raises(ValueError, match="list of non-empty strings"):
        result.save("p.nii", names=np.arange(3))


def test_probabilities_may_be_a_list_of_images(read):
    maps = [read(save("p.nii", np.float32(k == TRUTH), AFFINE)) for k in (1, 2, 3)]
    assert agreement(gpuseg.refine(maps, alpha=0).labels + 1, TRUTH) == 1


def test_a_tiff_that_pillow_has_only_opened_is_read_in_full(run):
    tifffile.imwrite(
        "a.tif", IMAGE[10].astype("u2"), imagej=True, resolution=(2, 2), metadata={"unit": "mm"}
    )
    tifffile.imwrite("b.tif", IMAGE[10:].astype("u2"))
    with Image.open("a.tif") as one, Image.open("b.tif") as many:
        gpuseg.segment(one, 3).save("o.nii")
        with pytest.warns(UserWarning, match="only the first page"):
            gpuseg.segment(many, 3)
    assert report()["spacing_mm"] == [0.5, 0.5]
