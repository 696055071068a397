"""Volumes, stored as scanners and microscopes store them."""

import nibabel
import numpy as np
import pydicom
from drawn import distance
from pydicom import uid
from pydicom.dataset import Dataset, FileMetaDataset

from fem_strips.io.read.scans.raw import Raw
from fem_strips.io.read.source import open_source

VOLUME = np.random.default_rng(0).integers(-900, 3000, size=(8, 7, 9), dtype=np.int16)
SHAPE, CENTRE, RADIUS = (24, 36, 40), (9, 16, 23), 7
BALL = (40 + 160 * np.clip(RADIUS + 0.5 - distance(SHAPE, CENTRE), 0, 1)).round().astype(np.int16)
PATIENT = {
    "PatientName": "Secret^Name",
    "PatientID": "Secret-4711",
    "PatientBirthDate": "19371123",
    "InstitutionName": "Secret Clinic",
    "SeriesDescription": "Secret knee",
}


def opened(path, series=None, mask=None, spacing=None, **raw):
    raw = Raw.of(*map(raw.get, Raw._fields))
    with open_source(path, mask=mask, spacing=spacing, dimension=3, series=series, raw=raw) as scan:
        return scan


def voxels(scan):
    return scan.read()[..., 0]


def nifti(path, volume, transform):
    image = nibabel.Nifti1Image(volume.T, np.vstack([transform, [0, 0, 0, 1]]))
    image.header.set_xyzt_units("mm")
    nibabel.save(image, path)
    return path


def dataset(**elements):
    data = Dataset()
    data.update(elements)
    return data


def dicom(values, series=1, syntax=uid.ExplicitVRLittleEndian, **elements):
    """Of one slice or of many frames, with pixels 0.5 mm high and 0.25 mm wide."""
    data = dataset(
        SOPClassUID=uid.CTImageStorage,
        SOPInstanceUID=uid.generate_uid(),
        SeriesInstanceUID=f"1.2.3.4711.{series}",
        SeriesNumber=series,
        Modality="CT",
        Rows=values.shape[-2],
        Columns=values.shape[-1],
        SamplesPerPixel=1,
        PhotometricInterpretation="MONOCHROME2",
        BitsAllocated=16,
        BitsStored=16,
        HighBit=15,
        PixelRepresentation=int(values.dtype.kind == "i"),
        PixelSpacing=[0.5, 0.25],
        ImageOrientationPatient=[1, 0, 0, 0, 1, 0],
        **PATIENT,
    )
    order = "<" if syntax.is_little_endian else ">"
    data.add_new("PixelData", "OW", values.astype(values.dtype.newbyteorder(order)).tobytes())
    data.update(elements | ({"NumberOfFrames": len(values)} if values.ndim == 3 else {}))
    data.file_meta = FileMetaDataset()
    data.file_meta.TransferSyntaxUID = syntax
    return data


def save(path, data):
    pydicom.dcmwrite(path, data, enforce_file_format=True)
    return path


def dicom_series(folder, volume=VOLUME, heights=None, change=lambda data: None, **elements):
    """Gives its files from the lowest. Neither their names nor their numbers tell that order."""
    folder.mkdir(exist_ok=True, parents=True)
    heights = 1.5 * np.arange(len(volume)) if heights is None else heights
    numbers, files = np.random.default_rng(1).permutation(len(volume)).tolist(), []
    for layer, height, number in zip(volume, heights, numbers, strict=True):
        place = {"ImagePositionPatient": [10, 20, 30 + float(height)], "InstanceNumber": number}
        change(data := dicom(layer, **place, **elements))
        files.append(save(folder / f"IM{data.SeriesNumber}{number:03}", data))
    return files
