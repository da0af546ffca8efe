"""One channel of an image as a DICOM series, in HU or, for a material map, in mg/mL."""

import math
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pydicom import Dataset
from pydicom.dataset import FileMetaDataset
from pydicom.uid import ExplicitVRLittleEndian

from polytomo.errors import InputError
from polytomo.result.checksums import digest
from polytomo.result.exports.dicom import multi_energy
from polytomo.result.exports.dicom.elements import decimals, item, text, uid
from polytomo.result.exports.dicom.multi_energy import LARGEST_STORED
from polytomo.result.exports.dicom.study import creation_time
from polytomo.result.exports.patient import voxels_to_patient
from polytomo.result.hounsfield import hounsfield_doubts, to_hounsfield, water_per_mm
from polytomo.result.images import BINS, MATERIALS, MONO, SUM, choose_image
from polytomo.result.reader import Result

# Each image numbers its series in its own hundred. Any other, such as a method's prior, takes one of the later ones.
_HUNDREDS = {BINS: 0, MATERIALS: 1, MONO: 2, SUM: 3}
_OTHER_HUNDREDS = range(4, 100)
# Value 4 of Image Type. The standard's defined terms, which may be extended, have none for a bin or their sum.
_KINDS = {MATERIALS: "MAT_SPECIFIC", MONO: "VMI", SUM: "FULL_SPECTRUM"}
_BIN_KIND = "ENERGY_BIN"

_WINDOW_SAMPLES = 2**20
_WINDOW_QUANTILE = 0.995  # of the object's voxels, so that a little metal does not set the window
_AIR_HU = -500
_WINDOW_TOPS_HU = (300, 3000)  # from a soft-tissue window to a bone window


class Series:
    """Iterating gives the slices' data sets. Making the series checks it, and reads no voxel."""

    def __init__(self, result: Result, study: Dataset, name: str, image: Result, channel: int) -> None:
        self._result, self._study, self._name, self._image, self._channel = result, study, name, image, channel
        self._water = None if image.unit == "mg/mL" else water_per_mm(image)[channel]
        self._kind = _KINDS.get(MATERIALS if self._water is None else name, _BIN_KIND)
        self._affine = voxels_to_patient(result)
        _, rows, columns = image.grid.shape
        if max(rows, columns) >= 2**16 or rows * columns >= 2**31:
            raise InputError(f"A slice of {rows} x {columns} voxels is too large for DICOM.")
        # The attributes hold the time of writing, so another job or decomposition gets other UIDs.
        self._seed = digest([result.attributes, image.attributes, name, channel])
        self.number = _first_number(result, name) + image.bins[channel]

    def __len__(self) -> int:
        return self._image.grid.shape[0]

    def __iter__(self) -> Iterator[Dataset]:
        shared = item(**self._description(), **self._plane(), **self._pixels(), **self._multi_energy())
        shared.update(self._study)
        for index, values in enumerate(self._values()):
            dataset = item(
                SOPInstanceUID=uid(self._seed, "slice", index),
                InstanceNumber=index + 1,
                ImagePositionPatient=decimals(*(self._affine @ [0, 0, index, 1])[:3]),
                SliceLocation=decimals(self._image.grid.coordinates(0)[index]),
            )
            dataset.update(shared)
            stored = np.rint(values / float(shared.RescaleSlope)).clip(-LARGEST_STORED, LARGEST_STORED)
            dataset.add_new("PixelData", "OW", stored.astype("<i2").tobytes())
            dataset.file_meta = FileMetaDataset()
            dataset.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
            yield dataset

    def _values(self) -> Iterator[NDArray[np.floating]]:
        planes = (plane.astype(float) for plane in self._image.slices(self._channel))
        return planes if self._water is None else (to_hounsfield(plane, self._water) for plane in planes)

    def _description(self) -> dict[str, Any]:
        attributes, created = self._result.attributes, creation_time(self._image)
        channel = self._image.channel_names[self._channel]
        content = {BINS: channel, MATERIALS: f"{channel} mg/mL", MONO: f"mono {channel}", SUM: "full spectrum"}
        parts = [
            f"Polytomo {text(attributes.get('method') or 'reconstruction', 20)}",
            content.get(self._name, f"{self._name} of {channel}"),
            attributes.get("label"),
        ]
        warnings = [*hounsfield_doubts(self._image), *self._image.attributes.get("warnings", [])]
        return {
            "SeriesInstanceUID": uid(self._seed, "series"),
            "SeriesNumber": self.number,
            "SeriesDescription": text(", ".join(filter(None, parts))),
            **dict.fromkeys(("SeriesDate", "ContentDate"), f"{created:%Y%m%d}"),
            **dict.fromkeys(("SeriesTime", "ContentTime"), f"{created:%H%M%S}"),
            "ImageComments": text(" ".join(["Research software, not a medical device.", *warnings]), 10_000),
        }

    def _plane(self) -> dict[str, Any]:
        dz, dy, dx = self._image.grid.voxel_mm
        return {
            "ImageOrientationPatient": decimals(*self._affine[:3, 0] / dx, *self._affine[:3, 1] / dy),
            "PixelSpacing": decimals(dy, dx),
            "SliceThickness": decimals(dz),
            "SpacingBetweenSlices": decimals(dz),
        }

    def _pixels(self) -> dict[str, Any]:
        """The scale and window of the whole series, which take one pass over its values.

        The step is 1 HU, or as many as keep the brightest metal within 16 bits. A map's step is a power of two.
        """
        extreme, sample = self._extreme_and_sample()
        if self._water is None:
            step, kind = 2.0 ** math.ceil(math.log2(max(extreme, 1) / LARGEST_STORED)), "MGML"
            low, high = _concentration_window(sample)
        else:
            step, kind = max(1, math.ceil(extreme / LARGEST_STORED)), "HU"
            low, high = _hounsfield_window(sample)
        (slope,), name = decimals(step), self._image.channel_names[self._channel]
        return {
            "Rows": self._image.grid.shape[1],
            "Columns": self._image.grid.shape[2],
            "SamplesPerPixel": 1,
            "PhotometricInterpretation": "MONOCHROME2",
            "BitsAllocated": 16,
            "BitsStored": 16,
            "HighBit": 15,
            "PixelRepresentation": 1,
            "RescaleIntercept": "0",
            "RescaleSlope": slope,
            "RescaleType": kind,
            "RealWorldValueMappingSequence": [multi_energy.value_mapping(kind, float(slope), self._kind, name)],
            "WindowCenter": decimals((low + high) / 2),
            "WindowWidth": decimals(high - low),
        }

    def _extreme_and_sample(self) -> tuple[float, NDArray[np.floating]]:
        stride = math.ceil(math.sqrt(self._image.grid.size / _WINDOW_SAMPLES))
        extreme, samples = 0.0, []
        for values in self._values():
            extreme = max(extreme, float(np.abs(values).max()))
            samples.append(values[::stride, ::stride].flatten())
        return extreme, np.concatenate(samples)

    def _multi_energy(self) -> dict[str, Any]:
        image_type, kvp = ["DERIVED", "SECONDARY", "AXIAL"], (self._result.energies.spectrum or {}).get("kvp")
        if not multi_energy.is_multi_energy(self._result):
            return {"ImageType": image_type, "KVP": decimals(kvp) if kvp else ""}
        elements: dict[str, Any] = {
            "ImageType": [*image_type, self._kind],
            "KVP": "",  # the acquisition sequence holds it
            "MultienergyCTAcquisition": "YES",
            "MultienergyCTAcquisitionSequence": [multi_energy.acquisition(self._result, self._study)],
        }
        if self._name in (MATERIALS, MONO):
            elements["MultienergyCTProcessingSequence"] = [
                multi_energy.processing(choose_image(self._result, MATERIALS))
            ]
        if self._name == MONO:
            kev = (self._image.energies.effective_kev or ())[self._channel]
            elements["MultienergyCTCharacteristicsSequence"] = [item(MonoenergeticEnergyEquivalent=kev)]
        return elements


def _first_number(result: Result, name: str) -> int:
    """The number of an image's first series. With more than a hundred bins, the hundreds become thousands."""
    block = 10 ** max(2, len(str(max(result.bins))))
    return 1 + block * _HUNDREDS.get(name, _OTHER_HUNDREDS[zlib.crc32(name.encode()) % len(_OTHER_HUNDREDS)])


def _hounsfield_window(sample: NDArray[np.floating]) -> tuple[float, float]:
    """From below fat up to the densest common tissue: −200 to 300 HU without bone, and wider with it."""
    tissue = sample[sample > _AIR_HU]
    top = np.quantile(tissue, _WINDOW_QUANTILE) if tissue.size else 0
    high = float(np.clip(100 * math.ceil(top / 100), *_WINDOW_TOPS_HU))
    return max(-1000.0, -(high + 100) / 2), high


def _concentration_window(sample: NDArray[np.floating]) -> tuple[float, float]:
    """From none of the material to nearly its highest concentration. DICOM allows no window narrower than 1."""
    present = sample[sample > 0]
    return 0.0, float(math.ceil(max(np.quantile(present, _WINDOW_QUANTILE) if present.size else 0, 1)))
