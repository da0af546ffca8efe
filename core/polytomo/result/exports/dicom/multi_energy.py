"""The Multi-energy CT Image module, and the real-world value mapping that gives a series its unit."""

from typing import Any

from pydicom import Dataset

from polytomo.result.exports.deidentify import is_deidentified
from polytomo.result.exports.dicom.elements import Code, coded, decimals, item, text
from polytomo.result.exports.dicom.scales import CONCENTRATION, LARGEST_STORED, Scale
from polytomo.result.reader import Result

_SUBSTANCE, _METHOD = ("105590001", "SCT", "Substance"), ("370129005", "SCT", "Measurement Method")
_MATERIAL_SPECIFIC = ("129323", "DCM", "Material Specific image")
_HYDROXYAPATITE = ("256579008", "SCT", "Calcium Hydroxyapatite")
# DICOM's context group 300, by each name or formula that a job may give.
_MATERIALS: dict[str, Code] = {"bone": _HYDROXYAPATITE, "hydroxyapatite": _HYDROXYAPATITE} | {
    key.lower(): (value, "SCT", name)
    for name, formula, value in [
        ("Water", "H2O", "11713004"),
        ("Fat", "Fat", "256674009"),
        ("Barium", "Ba", "39290007"),
        ("Bismuth", "Bi", "23172004"),
        ("Calcium", "Ca", "5540006"),
        ("Gadolinium", "Gd", "58281002"),
        ("Gold", "Au", "2309006"),
        ("Hafnium", "Hf", "50672002"),
        ("Iodine", "I", "44588005"),
        ("Iron", "Fe", "3829006"),
        ("Platinum", "Pt", "84847000"),
        ("Silver", "Ag", "41967008"),
        ("Tantalum", "Ta", "45215009"),
        ("Titanium", "Ti", "1166006"),
    ]
    for key in (name, formula)
}
_FILTERS = {"aluminium": "ALUMINUM"} | {
    key.lower(): name.upper()
    for name, symbol in [("Aluminum", "Al"), ("Copper", "Cu"), ("Tin", "Sn"), ("Titanium", "Ti"), ("Molybdenum", "Mo")]
    for key in (name, symbol)
}
# Validators demand these values even of a derived image, and a scan does not record all of them. None is made up.
_UNKNOWN = "UNKNOWN"
_NO_DATE = "10000101"  # the earliest that validators take
_DESCRIPTION = (
    "A value of 0 or UNKNOWN in this sequence, a date in the year 1000, and the source's end time were not recorded "
    "with the scan."
)


def is_multi_energy(result: Result) -> bool:
    """Whether the module can be filled in: it describes two or more energy channels."""
    return result.unit == "1/mm" and result.channels > 1 and result.energies.known


def acquisition(result: Result, study: Dataset) -> Dataset:
    """The item of the Multi-energy CT Acquisition Sequence: one tube, and one detector channel and path per bin."""
    paths = list(range(1, result.channels + 1))
    scanner = result.attributes.get("scanner") or {}
    started = study.StudyDate + study.StudyTime if study.StudyDate else _NO_DATE
    source = item(
        XRaySourceIndex=1,
        XRaySourceID="1",
        MultienergySourceTechnique="CONSTANT_SOURCE" if result.energies.bins_kev else _UNKNOWN,
        SourceStartDateTime=started,
        SourceEndDateTime=started,
    )
    return item(
        MultienergyAcquisitionDescription=_DESCRIPTION,
        MultienergyCTXRaySourceSequence=[source],
        MultienergyCTXRayDetectorSequence=[_detector(result, channel) for channel in range(result.channels)],
        MultienergyCTPathSequence=[
            item(MultienergyCTPathIndex=path, ReferencedXRaySourceIndex=1, ReferencedXRayDetectorIndex=path)
            for path in paths
        ],
        CTExposureSequence=[_exposure()],
        CTXRayDetailsSequence=[_tube(result, paths)],
        CTAcquisitionDetailsSequence=[_collimation(scanner, paths)],
        CTGeometrySequence=[_distances(scanner, paths)],
    )


def processing(maps: Result) -> Dataset:
    """The item of the Multi-energy CT Processing Sequence, for material maps and what is made from them."""
    return item(
        DecompositionMethod="PROJECTION_BASED" if maps.attributes.get("domain") == "counts" else "IMAGE_BASED",
        DecompositionDescription=text(f"Basis materials: {', '.join(maps.channel_names)}", 1024),
    )


def value_mapping(scale: Scale, slope: float, label: str, name: str) -> Dataset:
    """Maps every stored value to the scale's unit. `name` is the channel's, which for a map is its material."""
    mapping = item(
        RealWorldValueIntercept=0.0,
        RealWorldValueSlope=slope,
        LUTLabel=label,
        LUTExplanation=text(f"{name} in {scale.unit}"),
        MeasurementUnitsCodeSequence=coded(scale.code),
        QuantityDefinitionSequence=_quantity(name) if scale is CONCENTRATION else None,
    )
    mapping.add_new("RealWorldValueFirstValueMapped", "SS", -LARGEST_STORED)
    mapping.add_new("RealWorldValueLastValueMapped", "SS", LARGEST_STORED)
    return mapping


def _detector(result: Result, channel: int) -> Dataset:
    energies = result.energies
    edges = energies.bins_kev[channel] if energies.bins_kev else None
    return item(
        XRayDetectorIndex=channel + 1,
        XRayDetectorID="1",
        MultienergyDetectorType="PHOTON_COUNTING" if edges else _UNKNOWN,
        XRayDetectorLabel=None if is_deidentified(result) else text(result.channel_names[channel]),
        NominalMinEnergy=edges and decimals(edges[0]),
        NominalMaxEnergy=edges and decimals(edges[1]),
        EffectiveBinEnergy=decimals(energies.effective_kev[channel]) if energies.effective_kev else None,
    )


def _exposure() -> Dataset:
    return item(
        ReferencedXRaySourceIndex=1,
        ExposureTimeInms=0.0,
        XRayTubeCurrentInmA=0.0,
        ExposureInmAs=0.0,
        ExposureModulationType=_UNKNOWN,
    )


def _tube(result: Result, paths: list[int]) -> Dataset:
    spectrum = result.energies.spectrum or {}
    filters = [_FILTERS.get(name.lower(), _UNKNOWN) for name, mm in (spectrum.get("filters_mm") or {}).items() if mm]
    return item(
        ReferencedPathIndex=paths,
        KVP=decimals(spectrum.get("kvp", 0)),
        FocalSpots=decimals(0),
        FilterType="FLAT" if filters else _UNKNOWN,
        FilterMaterial=list(dict.fromkeys(filters)) or _UNKNOWN,
    )


def _collimation(scanner: dict[str, Any], paths: list[int]) -> Dataset:
    return item(
        ReferencedPathIndex=paths,
        SingleCollimationWidth=float(scanner.get("row_mm") or 0),
        TotalCollimationWidth=float(scanner.get("row_mm") or 0) * scanner.get("rows", 0),
        TableHeight=decimals(0),
        GantryDetectorTilt=decimals(0),
        DataCollectionDiameter=decimals(scanner.get("field_of_view_mm") or 0),
    )


def _distances(scanner: dict[str, Any], paths: list[int]) -> Dataset:
    return item(
        ReferencedPathIndex=paths,
        DistanceSourceToDetector=decimals(scanner.get("source_detector_mm") or 0),
        DistanceSourceToDataCollectionCenter=float(scanner.get("source_axis_mm") or 0),
    )


def _quantity(material: str) -> list[Dataset]:
    code = _MATERIALS.get(material.lower())
    substance: dict[str, Any] = {"ValueType": "CODE", "ConceptCodeSequence": coded(code)} if code else {}
    return [
        item(
            ConceptNameCodeSequence=coded(_SUBSTANCE),
            **substance or {"ValueType": "TEXT", "TextValue": text(material, 1024)},
        ),
        item(ValueType="CODE", ConceptNameCodeSequence=coded(_METHOD), ConceptCodeSequence=coded(_MATERIAL_SPECIFIC)),
    ]
