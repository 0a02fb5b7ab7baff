"""Make the samples from data that other packages ship: python data_samples/make.py"""

import shutil
from pathlib import Path

import nibabel as nib
import nilearn
import numpy as np
import tifffile
from PIL import Image
from pydicom import Dataset, uid
from pydicom.data import get_testdata_file
from scipy import ndimage, special
from skimage import color, data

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


def flair() -> nib.Nifti1Image:
    """Return a simulated FLAIR of that brain with four lesions, in thick slices. It has moved."""
    folder = Path(nilearn.__file__).parent / "datasets" / "data"
    t1, grey, white = (
        nib.load(folder / f"mni_icbm152_{name}_tal_nlin_sym_09a_converted.nii.gz")
        for name in ("t1", "gm", "wm")
    )
    grey, white = (part.get_fdata() / part.get_fdata().max() for part in (grey, white))
    fine = (20 + 90 * grey + 70 * white) * (t1.get_fdata() > 0)
    places = nib.affines.apply_affine(t1.affine, np.indices(fine.shape).T).T
    for *centre, radius in (
        (-26, -12, 31, 8),
        (27, -44, 30, 7),
        (24, 22, 22, 6),
        (-28, -56, 22, 5),
    ):
        fine[radius > np.linalg.norm(places.T - centre, axis=-1).T] = 190
    fine = ndimage.gaussian_filter(fine, (0.5, 0.5, 1))
    turn = nib.eulerangles.euler2mat(z=np.radians(3))
    affine = nib.affines.from_matvec(np.diag([1.5, 1.5, 3]), (-84, -118, -72))
    moved = np.linalg.inv(t1.affine) @ nib.affines.from_matvec(turn, (2, -3, 1)) @ affine
    image = ndimage.affine_transform(fine, moved, output_shape=(113, 136, 54), order=1)
    noisy = (image + 3 * np.random.default_rng(0).standard_normal(image.shape)).clip(1, 255)
    result = nib.Nifti1Image(np.uint8(noisy * (image > 10)), affine)
    result.header.set_xyzt_units("mm")
    return result


def strokes() -> Image.Image:
    """Return strokes for the photograph: 1 on the man, and 2 round him."""
    seeds = np.zeros((512, 512), np.uint8)
    seeds[200:480, 60:64] = seeds[90:260, 180:184] = seeds[140:144, 180:240] = 1
    seeds[30:34] = seeds[30:500, 350:354] = seeds[30:180, 10:14] = seeds[420:424, 190:240] = 2
    picture = Image.fromarray(seeds)
    picture.putpalette([0, 0, 0, 86, 180, 233, 230, 159, 0])
    return picture


def tumour() -> None:
    """Write a simulated CT of a tumour with a lobe, beside a vessel, and two corrective strokes."""
    x, y, z = (np.indices((72, 72, 20)).T * (1.25, 1.25, 3) - (45, 45, 30)).T
    mass = np.sqrt(x**2 + (y / 0.85) ** 2 + z**2) < 15
    lobe = np.sqrt((x + 9) ** 2 + y**2 + (z - 15) ** 2) < 9
    vessel = (np.hypot(x - 7 - z / 9, z + 16) < 6) & (abs(y) < 30)
    clean = np.select([mass, lobe, vessel, np.hypot(x + 8, y - 4) < 52], [55, 165, 58, 115], -90)
    noise = np.random.default_rng(0).normal(0, 11, clean.shape)
    units = np.int16(ndimage.gaussian_filter(1.0 * clean, (0.7, 0.7, 0.3)) + noise)
    (HERE / "tumour").mkdir(exist_ok=True)
    for k, plane in enumerate(units.T):
        dataset = Dataset()
        dataset.set_pixel_data(plane.copy(), "MONOCHROME2", 16)
        names = "StudyInstanceUID", "SeriesInstanceUID", "FrameOfReferenceUID"
        dataset.update({name: uid.generate_uid(entropy_srcs=[name]) for name in names})
        dataset.SOPClassUID, dataset.Modality = uid.CTImageStorage, "CT"
        dataset.SOPInstanceUID = uid.generate_uid(entropy_srcs=[str(k)])
        dataset.PatientName, dataset.PatientID = "Simulated^Phantom", "phantom"
        dataset.ImagePositionPatient, dataset.InstanceNumber = [0, 0, 3 * k], k + 1
        dataset.ImageOrientationPatient, dataset.PixelSpacing = [1, 0, 0, 0, 1, 0], [1.25, 1.25]
        dataset.SliceThickness, dataset.RescaleSlope, dataset.RescaleIntercept = 3, 1, 0
        dataset.save_as(HERE / f"tumour/{k:02}.dcm", enforce_file_format=True)
    seeds = np.zeros(clean.shape, np.uint8)
    seeds[26:31, 35:38, 16], seeds[38:43, 22:51, 4] = 1, 2
    nib.save(nib.Nifti1Image(seeds, np.diag([-1.25, -1.25, 3, 1])), HERE / "tumour_strokes.nii.gz")


def stain_strokes() -> Image.Image:
    """Return short strokes on the micrograph: 1 on the stain, 2 on nuclei and 3 on the rest."""
    nuclei, _, stain = np.moveaxis(color.rgb2hed(data.immunohistochemistry()), -1, 0)
    nuclei, stain = (ndimage.gaussian_filter(own, 1.5) for own in (nuclei, stain))
    low, high = np.quantile(stain, [0.4, 0.65])
    is_dark = nuclei > np.quantile(nuclei[stain < low], 0.75)
    classes = np.select([stain > high, (stain < low) & is_dark, stain < low], [1, 2, 3])
    rows, columns = np.indices(stain.shape)
    picture = Image.fromarray(np.uint8(classes * (rows % 64 // 3 == 10) * (columns % 128 < 70)))
    picture.putpalette([0, 0, 0, 86, 180, 233, 230, 159, 0, 0, 158, 115])
    return picture


def probability() -> np.ndarray:
    """Return how likely each pixel of the micrograph is to be stained, by its colour alone."""
    stain = color.rgb2hed(data.immunohistochemistry())[..., 2]
    scores = 2 * (stain - np.median(stain)) / stain.std()
    noise = np.random.default_rng(0).standard_normal(stain.shape)
    return np.float16(np.rint(16 * special.expit(scores + noise)).clip(0.25, 15.75) / 16)


def nuclei() -> np.ndarray:
    """Return ellipses of many brightnesses, with texture and shot noise. Some of them touch."""
    rng, places = np.random.default_rng(0), np.indices((256, 384)).T
    light, centres = np.zeros((256, 384)), [np.array([-99.0, -99.0])]
    for centre in rng.uniform(0, (256, 384), (150, 2)):
        if np.linalg.norm(centres - centre, axis=1).min() > 20:
            centres.append(centre)
            axes = np.linalg.qr(rng.standard_normal((2, 2)))[0] / rng.uniform(9.5, 12.5, 2)
            light[np.linalg.norm((places - centre) @ axes, axis=-1).T < 1] = rng.uniform(0.4, 1.2)
    texture = 1 + 0.6 * ndimage.gaussian_filter(rng.standard_normal(light.shape), 1.5)
    return np.uint8(2 * rng.poisson(2 + 50 * ndimage.gaussian_filter(light * texture, 1)))


if __name__ == "__main__":
    Image.fromarray(nuclei()).save(HERE / "nuclei.png", optimize=True)
    nib.save(brain(), HERE / "brain.nii.gz")
    nib.save(flair(), HERE / "flair.nii.gz")
    tumour()
    Image.fromarray(data.camera()).save(HERE / "camera.png", optimize=True)
    Image.fromarray(data.immunohistochemistry()).save(HERE / "stain.jpg", quality=92)
    shutil.copyfile(get_testdata_file("CT_small.dcm", download=False), HERE / "ct.dcm")
    strokes().save(HERE / "camera_strokes.png", optimize=True)
    stain_strokes().save(HERE / "stain_strokes.png", optimize=True)
    tifffile.imwrite(HERE / "stain_probability.tif", probability(), compression="zlib")
