"""Make the samples from data that nilearn and scikit-image ship: python data_samples/make.py"""

from pathlib import Path

import nibabel as nib
import nilearn
import numpy as np
from PIL import Image
from scipy import ndimage
from skimage import data

HERE = Path(__file__).parent
NOISE = 0.07  # of the white matter's intensity


def brain() -> nib.Nifti1Image:
    """Return the ICBM152 template at 1.5 mm, with a scanner's noise and zero outside the brain."""
    folder = Path(nilearn.__file__).parent / "datasets" / "data"
    template = nib.load(folder / "mni_icbm152_t1_tal_nlin_sym_09a_converted.nii.gz")
    fine = template.get_fdata()
    shape = [int(size / 1.5) for size in fine.shape]
    image, inside = (
        ndimage.affine_transform(part, 1.5 * np.eye(3), output_shape=shape, order=1)
        for part in (fine, (fine > 0).astype(float))
    )
    inside = inside > 0.99
    sigma = NOISE * np.percentile(image[inside], 85)
    real, imaginary = sigma * np.random.default_rng(0).standard_normal((2, *shape))
    noisy = np.hypot(image + real, imaginary) * inside
    voxels = np.ceil(noisy * 255 / noisy.max()).clip(0, 255).astype(np.uint8)
    result = nib.Nifti1Image(voxels, template.affine @ np.diag([1.5, 1.5, 1.5, 1]))
    result.header.set_xyzt_units("mm")
    return result


if __name__ == "__main__":
    nib.save(brain(), HERE / "brain.nii.gz")
    Image.fromarray(data.camera()).save(HERE / "camera.png", optimize=True)
    Image.fromarray(data.immunohistochemistry()).save(HERE / "stain.jpg", quality=92)
