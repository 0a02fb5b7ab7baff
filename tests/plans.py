"""Structure sets and CT series, written with plain pydicom."""

import nibabel as nib
import numpy as np
import pydicom

import dicom_files


def _item(**tags):
    item = pydicom.Dataset()
    item.update(tags)
    return item


def ring(x, y, z, radius, corners=72):
    angles = np.arange(corners) * 2 * np.pi / corners
    return np.c_[x + radius * np.cos(angles), y + radius * np.sin(angles), np.full(corners, z)]


def cylinder(x, y, heights, radius):
    return [ring(x, y, z, radius) for z in heights]


def plan(path, structures, kind="CLOSED_PLANAR"):
    """Write {name: [points in LPS mm, ...]}. A single point is a POINT."""

    def contour(points):
        return _item(
            ContourGeometricType=kind if len(points) > 1 else "POINT",
            NumberOfContourPoints=len(points),
            ContourData=[f"{value:.4f}" for value in np.ravel(points)],
        )

    dataset = _item(SOPClassUID=pydicom.uid.RTStructureSetStorage, SOPInstanceUID="1.2.9")
    dataset.Modality = "RTSTRUCT"
    dataset.StructureSetROISequence = [
        _item(ROINumber=k, ROIName=name) for k, name in enumerate(structures, 1)
    ]
    dataset.ROIContourSequence = [
        _item(ReferencedROINumber=k, ContourSequence=[*map(contour, outlines)])
        for k, outlines in enumerate(structures.values(), 1)
    ]
    dataset.file_meta = pydicom.dataset.FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = pydicom.uid.ImplicitVRLittleEndian
    dataset.save_as(path, enforce_file_format=True)
    return path


def scan(path, step=3.0, pixel=1.0, size=(64, 64, 60), start=0.0):
    """Write a NIfTI along LPS, `size` mm across, whose values are its voxels' heights."""
    sides = np.array([pixel, pixel, step])
    heights = start + step * np.indices(np.rint(size / sides).astype(int))[2]
    affine = nib.affines.from_matvec(np.diag(sides * [-1, -1, 1]), [0, 0, start])
    nib.Nifti1Image(np.float32(heights), affine).to_filename(path)
    return path


def series(folder="ct", slices=12, **tags):
    """Write axial slices of 64 x 64 pixels of 1 mm, which are 3 mm apart."""
    tags = {"PatientID": "1", "PatientName": "A^B", "FrameOfReferenceUID": "1.2.9"} | tags
    for k in range(slices):
        where = dicom_files.place((0, 0, 3 * k)) | {"PixelSpacing": [1, 1]}
        dicom_files.write(f"{folder}/{k}.dcm", np.zeros((64, 64), np.int16), k, **where | tags)
    return folder
