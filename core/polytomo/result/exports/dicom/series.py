"""One channel of an image as a DICOM series: in HU where it has that scale, and otherwise in its own unit."""

import math
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pydicom import Dataset

from polytomo.errors import InputError, unknown
from polytomo.result.checksums import digest
from polytomo.result.exports.dicom import multi_energy
from polytomo.result.exports.dicom.comments import image_comments
from polytomo.result.exports.dicom.elements import decimals, item, text, uid
from polytomo.result.exports.dicom.instances import Header, Instance
from polytomo.result.exports.dicom.scales import ATTENUATION, CONCENTRATION, HOUNSFIELD, LARGEST_STORED, SCALES
from polytomo.result.exports.dicom.study import creation_time
from polytomo.result.exports.patient import voxels_to_patient
from polytomo.result.hounsfield import has_hounsfield, to_hounsfield, water_per_mm
from polytomo.result.images import BINS, DERIVED, MATERIALS, MONO, SUM, VNC, VNCA, ZEFF, choose_image
from polytomo.result.reader import Result

# Each image numbers its series in its own hundred. Any other, such as a method's prior, takes one of the later ones.
_HUNDREDS = {BINS: 0, MATERIALS: 1, MONO: 2, SUM: 3, VNC: 4, VNCA: 5, ZEFF: 6}
_OTHER_HUNDREDS = range(4, 100)
# Value 4 of Image Type. The standard's defined terms, which may be extended, have none for a bin or their sum.
_KINDS = {
    MATERIALS: "MAT_SPECIFIC",
    MONO: "VMI",
    SUM: "FULL_SPECTRUM",
    VNC: "MAT_REMOVED",
    VNCA: "MAT_REMOVED",
    ZEFF: "EFF_ATOMIC_NUM",
}
_BIN_KIND = "ENERGY_BIN"

_WINDOW_SAMPLES = 2**20


class Series:
    """The images of one channel. Making the series checks it, and reads no voxel."""

    def __init__(
        self, result: Result, study: Dataset, name: str, image: Result, channel: int, findings: list[str]
    ) -> None:
        self._result = result
        self._study = study
        self._name = name
        self._image = image
        self._channel = channel
        self._findings = findings
        if image.unit not in SCALES:
            raise InputError(f"The image {name!r} cannot be made into DICOM: {unknown('unit', image.unit, SCALES)}.")
        self._water = water_per_mm(image)[channel] if has_hounsfield(image) else None
        self._scale = SCALES[image.unit] if self._water is None else HOUNSFIELD
        self._kind = _KINDS.get(MATERIALS if self._scale is CONCENTRATION else name, _BIN_KIND)
        self._affine = voxels_to_patient(result)
        _, rows, columns = image.grid.shape
        if max(rows, columns) >= 2**16 or rows * columns >= 2**31:
            raise InputError(f"A slice of {rows} x {columns} voxels is too large for DICOM.")
        # The attributes hold the time of writing, so another job or decomposition gets other UIDs. So does attenuation,
        # which must not pass for images of the same channel that a receiver holds in HU.
        unit = [ATTENUATION.unit] if self._scale is ATTENUATION else []
        self._seed = digest([result.attributes, image.attributes, name, channel, *unit])
        self.uid = uid(self._seed, "series")
        self.number = _first_number(result, name) + image.bins[channel]

    def __len__(self) -> int:
        return self._image.grid.shape[0]

    def instances(self, first: int = 0) -> Iterator[Instance]:
        """Yield the images from slice `first` on. Before the first of them, the whole series is read for its scale."""
        if first >= len(self):
            return
        shared = item(**self._description(), **self._plane(), **self._pixels(), **self._multi_energy())
        shared.update(self._study)
        header = Header(shared)
        step = float(shared.RescaleSlope)
        heights = self._image.grid.coordinates(0)
        planes = self._image.slices(self._channel, (slice(first, None), slice(None), slice(None)))
        for index, plane in enumerate(planes, first):
            stored = self._scaled(plane)
            stored /= step
            np.rint(stored, out=stored).clip(-LARGEST_STORED, LARGEST_STORED, out=stored)
            yield Instance(
                header,
                series_uid=self.uid,
                uid=uid(self._seed, "slice", index),
                number=index + 1,
                position=decimals(*(self._affine @ [0, 0, index, 1])[:3]),
                location=decimals(heights[index])[0],
                pixels=stored.astype("<i2").tobytes(),
            )

    def _scaled(self, values: NDArray[np.floating]) -> NDArray[np.floating]:
        """Return the image's values in the series' unit."""
        exact = values.astype(float)
        return exact if self._water is None else to_hounsfield(exact, self._water)

    def _description(self) -> dict[str, Any]:
        attributes = self._result.attributes
        created = creation_time(self._image)
        channel = self._image.channel_names[self._channel]
        contents = {BINS: channel, MATERIALS: channel, MONO: f"mono {channel}", SUM: "full spectrum", ZEFF: "effective"}
        contents |= {VNC: f"non-contrast {channel}", VNCA: f"non-calcium {channel}"}
        content = contents.get(self._name, f"{self._name} of {channel}")
        parts = [
            f"Polytomo {text(attributes.get('method') or 'reconstruction', 20)}",
            content if self._scale is HOUNSFIELD else f"{content} {self._scale.unit}",
            attributes.get("label"),
        ]
        return {
            "SeriesInstanceUID": self.uid,
            "SeriesNumber": self.number,
            "SeriesDescription": text(", ".join(filter(None, parts))),
            "SeriesDate": created and f"{created:%Y%m%d}",
            "SeriesTime": created and f"{created:%H%M%S}",
            "ContentDate": f"{created:%Y%m%d}" if created else "",
            "ContentTime": f"{created:%H%M%S}" if created else "",
            "ImageComments": image_comments(self._findings, self._scale),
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
        """Return the step and the window of the whole series, which take one pass over its values."""
        extreme, sample = self._extreme_and_sample()
        (slope,) = decimals(self._scale.step(extreme))
        low, high = self._scale.window(sample)
        name = self._image.channel_names[self._channel]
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
            "RescaleType": self._scale.rescale_type,
            "RealWorldValueMappingSequence": [multi_energy.value_mapping(self._scale, float(slope), self._kind, name)],
            "WindowCenter": decimals((low + high) / 2),
            "WindowWidth": decimals(high - low),
            # The default function takes 1 off the width, which is more than all attenuation.
            "VOILUTFunction": "LINEAR_EXACT" if self._scale is ATTENUATION else None,
        }

    def _extreme_and_sample(self) -> tuple[float, NDArray[np.floating]]:
        stride = math.ceil(math.sqrt(self._image.grid.size / _WINDOW_SAMPLES))
        extremes = []
        samples = []
        for plane in self._image.slices(self._channel):
            extremes += [plane.min(), plane.max()]
            samples.append(plane[::stride, ::stride].flatten())
        return float(np.abs(self._scaled(np.array(extremes))).max()), self._scaled(np.concatenate(samples))

    def _multi_energy(self) -> dict[str, Any]:
        image_type = ["DERIVED", "SECONDARY", "AXIAL"]
        kvp = (self._result.energies.spectrum or {}).get("kvp")
        if not multi_energy.is_multi_energy(self._result):
            return {"ImageType": image_type, "KVP": decimals(kvp) if kvp else ""}
        elements: dict[str, Any] = {
            "ImageType": [*image_type, self._kind],
            "KVP": "",  # the acquisition sequence holds it
            "MultienergyCTAcquisition": "YES",
            "MultienergyCTAcquisitionSequence": [multi_energy.acquisition(self._result, self._study)],
        }
        if self._name in (MATERIALS, MONO, *DERIVED):
            elements["MultienergyCTProcessingSequence"] = [
                multi_energy.processing(choose_image(self._result, MATERIALS))
            ]
        if self._name in (MONO, VNC, VNCA):
            kev = (self._image.energies.effective_kev or ())[self._channel]
            elements["MultienergyCTCharacteristicsSequence"] = [item(MonoenergeticEnergyEquivalent=kev)]
        return elements


def _first_number(result: Result, name: str) -> int:
    """The number of an image's first series. With more than a hundred bins, the hundreds become thousands."""
    block = 10 ** max(2, len(str(max(result.bins))))
    return 1 + block * _HUNDREDS.get(name, _OTHER_HUNDREDS[zlib.crc32(name.encode()) % len(_OTHER_HUNDREDS)])
