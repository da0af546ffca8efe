"""Nikon's, Bruker's and DICOM's cone-beam files.

Each format's images are drawn from a model of the machine that shares no code with Polytomo's geometry. After the
import, the ray to the bead's shadow must pass through the bead in every view.
"""

import re
import subprocess

import numpy as np
import pytest
import tifffile
from pydicom import Dataset
from pydicom.uid import RLELossless, XRayAngiographicImageStorage, generate_uid
from scipy.spatial.transform import Rotation

from polytomo.result.exports.patient import POSITIONS
from polytomo.scan import open_scan
from tests.support.pacs import system_program
from tests.unit.importers.sources import (
    BARE,
    FRAMES,
    assert_is_the_scan,
    imported,
    refusal,
    write_series,
)

TO_AXIS, TO_DETECTOR, PIXEL, SIDE = 45.0, 90.0, 0.9, 48
BEAD = np.array([7.0, -3.0, 5.0])  # x, y, z
X, Y, Z = np.eye(3)


def turned(vectors, degrees):
    """Counter-clockwise about z, as seen from above."""
    return Rotation.from_euler("z", degrees, degrees=True).apply(vectors)


def shadow(bead, beam, along_columns, along_rows, axis_row=(SIDE - 1) / 2):
    """An image with one dark pixel. The source is at −TO_AXIS·beam, and the central ray meets `axis_row`."""
    scale = TO_DETECTOR / (TO_AXIS + bead @ beam) / PIXEL
    image = np.full((SIDE, SIDE), 1000, np.uint16)
    image[round(axis_row + scale * bead @ along_rows), round((SIDE - 1) / 2 + scale * bead @ along_columns)] = 100
    return image


def worst_miss_mm(group, bead):
    with open_scan(group.store.root) as scan:
        misses = []
        for view, image in enumerate(group["projections"][0]):
            pixel = np.unravel_index(image.argmin(), image.shape)
            start, end = (np.broadcast_to(points, (*image.shape, 3))[pixel] for points in scan.geometry.rays(view))
            misses.append(np.linalg.norm(np.cross(bead - start, end - start)) / np.linalg.norm(end - start))
    return max(misses)


def write_nikon(folder, frames, extra=""):
    rows, columns = frames[0].shape
    for number, frame in enumerate([*frames, frames[0]], 1):
        tifffile.imwrite(folder / f"part_{number:04}.tif", frame)
    (folder / "part.xtekct").write_text(
        f"[XTekCT]\nName=part\nSrcToObject={TO_AXIS}\nSrcToDetector={TO_DETECTOR}\nDetectorPixelsX={columns}\n"
        f"DetectorPixelsY={rows}\nDetectorPixelSizeX={PIXEL}\nDetectorPixelSizeY={PIXEL}\nWhiteLevel=1000\n"
        f"Projections=12\nInitialAngle=0\nAngularStep=30\n{extra}"
    )


def test_nikon_turns_its_object_clockwise_and_stores_the_view_from_behind(tmp_path):
    write_nikon(tmp_path, [shadow(turned(BEAD, -30 * view), Y, -X, -Z) for view in range(12)])
    assert worst_miss_mm(imported(tmp_path, "part.xtekct")[0], BEAD) < 0.4
    upside_down = BEAD * [-1, 1, -1]
    for by_hand in ("flip=angles", "angles_deg=0:-360"):
        assert worst_miss_mm(imported(tmp_path, "part.xtekct", [by_hand])[0], upside_down) < 0.4
    assert worst_miss_mm(imported(tmp_path, "part.xtekct", ["angles_deg=0:360"])[0], BEAD) < 0.4


@pytest.mark.parametrize(("flip", "axes"), [("none", ()), ("rows", 1), ("columns", 2)])
def test_a_given_flip_replaces_nikons_own(tmp_path, flip, axes):
    write_nikon(tmp_path, FRAMES)
    assert np.array_equal(
        imported(tmp_path, "part.xtekct", [f"flip={flip}"])[0]["projections"][0], np.flip(FRAMES, axes)
    )


def test_a_nikon_header_from_a_german_windows(tmp_path):
    write_series(tmp_path, "Part_{:04}.tif")
    tifffile.imwrite(tmp_path / "Part_0013.tif", FRAMES[0])
    header = (
        "[XTekCT]\r\nName=Part\r\nSrcToObject=76,751\r\nSrcToDetector=1127,464\r\nDetectorPixelsX=8\r\nDetectorPixelsY=5\r\n"
        "DetectorPixelSizeX=0,2\r\ndetectorpixelsizey = 0,4\r\nDetectorOffsetX=1,5\r\nWhiteLevel=60000,0\r\n"
        "Projections=12\r\nInitialAngle=0,5\r\nAngularStep=15\r\n[Xrays]\r\nXraykV=160\r\n"
    )
    (tmp_path / "Part.XTEKCT").write_bytes(header.encode("utf-8-sig"))
    group, notes = imported(tmp_path, "part.xtekct", ["flip=none"])
    assert_is_the_scan(group, 60000, (0.4, 0.2))
    assert group.attrs["polytomo"]["geometry"]["source_detector_mm"] == 1127.464
    assert "DetectorOffsetX=1.5" in notes and "last image" in notes


@pytest.mark.parametrize("logged", [12, 13])
@pytest.mark.parametrize(
    ("name", "head", "row"),
    [
        (
            "part_ctdata.txt",
            "Projections\tFrames\tExposure(ms)\n12\t1\t500\nProjection\tAngle(deg)\tTime(s)\n",
            "{}\t{:07.3f}\t0.6\n",
        ),
        ("part.ang", " Proj\tAngle(deg)\n", "{}: {}\n"),
    ],
)
def test_nikons_logged_angles(tmp_path, name, head, row, logged):
    write_nikon(tmp_path, FRAMES)
    (tmp_path / name).write_text(head + "".join(row.format(n + 1, 30.01 * n) for n in range(logged)))
    assert np.allclose(imported(tmp_path, "part.xtekct")[0]["angles_deg"][:], 30.01 * np.arange(12))


@pytest.mark.parametrize("logged", [-30.0 * np.arange(12), -30.0 * np.arange(12) % 360])
def test_nikons_logged_angles_that_fall_while_the_step_rises_are_negated(tmp_path, logged):
    write_nikon(tmp_path, [shadow(turned(BEAD, -30 * view), Y, -X, -Z) for view in range(12)])
    (tmp_path / "part.ang").write_text("Proj\tAngle(deg)\n" + "".join(f"{n}:\t{a}\n" for n, a in enumerate(logged, 1)))
    group, notes = imported(tmp_path, "part.xtekct")
    assert worst_miss_mm(group, BEAD) < 0.4
    assert "are negated" in notes


@pytest.mark.parametrize(("use", "step"), [("False", 30), ("0", 30), ("True", 29)])
def test_a_nikon_header_says_whether_its_angle_file_counts(tmp_path, use, step):
    write_nikon(tmp_path, FRAMES, f"[CTPro]\nAngleFile_Use={use}\n")
    (tmp_path / "part.ang").write_text("Proj\tAngle(deg)\n" + "".join(f"{n + 1}: {29 * n}\n" for n in range(12)))
    assert np.allclose(imported(tmp_path, "part.xtekct")[0]["angles_deg"][:], step * np.arange(12))


def test_a_region_of_nikons_detector_keeps_its_place(tmp_path):
    frames = [shadow(turned(BEAD, -30 * view), Y, -X, -Z)[2:30, 1:44] for view in range(12)]
    write_nikon(tmp_path, frames, "RegionStartX=1\nRegionStartY=2\nRegionPixelsX=43\nRegionPixelsY=28\n")
    header = tmp_path / "part.xtekct"
    header.write_text(re.sub(r"(DetectorPixels[XY])=\d+", rf"\1={SIDE}", header.read_text()))
    assert worst_miss_mm(imported(tmp_path, "part.xtekct")[0], BEAD) < 0.4


@pytest.mark.parametrize(
    ("stated", "key"),
    [("ObjectTilt=30", "vectors"), ("DetectorOffsetY=-12", "geometry.detector.offset_mm"), ("FlipX=True", "flip")],
)
def test_nikon_geometry_that_no_job_can_fit_stops_the_import(tmp_path, stated, key):
    write_nikon(tmp_path, FRAMES, stated)
    message = refusal(tmp_path, "part.xtekct")
    assert f"{stated}: give --set {key}=" in message
    assert f"Not applied from part.xtekct: {stated}" in imported(tmp_path, "part.xtekct", [message.split()[-1]])[1]


def test_raw_nikon_images_need_the_dark_that_lies_beside_them(tmp_path):
    write_nikon(tmp_path, FRAMES)
    tifffile.imwrite(tmp_path / "dark.tif", np.full((5, 8), 40, np.uint16))
    tifffile.imwrite(tmp_path / "flat.tif", np.full((5, 8), 1000, np.uint16))
    flat, dark = (f"{key}={tmp_path / key}.tif" for key in ("flat", "dark"))
    assert "named like a dark: give --set dark=" in refusal(tmp_path, "part.xtekct", [flat])
    assert imported(tmp_path, "part.xtekct", [flat, dark])[0]["dark"][:].mean() == 40


@pytest.mark.parametrize(("lost", "cause"), [(1, "the first is part_0002.tif"), (5, "part_0006.tif follows part_0004")])
def test_nikons_extra_image_does_not_stand_in_for_a_lost_one(tmp_path, lost, cause):
    write_nikon(tmp_path, FRAMES)
    (tmp_path / f"part_{lost:04}.tif").unlink()
    assert cause in refusal(tmp_path, "part.xtekct")


@pytest.mark.parametrize(
    ("written", "cause"), [("1,027", "1.027 or 1027"), ("90\nSrcToDetector=91", "twice"), ("far", "not a number")]
)
def test_a_doubtful_number_in_a_nikon_header_is_refused(tmp_path, written, cause):
    write_nikon(tmp_path, FRAMES)
    header = tmp_path / "part.xtekct"
    header.write_text(header.read_text().replace(f"={TO_DETECTOR}", f"={written}"))
    assert cause in refusal(tmp_path, "part.xtekct")


@pytest.mark.parametrize("settings", [[], ["geometry.detector.offset_mm=[0,1]"]])
def test_nikons_tilts_and_darks_are_always_named(tmp_path, settings):
    write_nikon(tmp_path, FRAMES, "ObjectTilt=0.5\nObjectRoll=0\nCentreOfRotationTop=1.5\n")
    tifffile.imwrite(tmp_path / "dark.tif", FRAMES[0])
    notes = imported(tmp_path, "part.xtekct", settings)[1]
    assert "Not applied from part.xtekct: ObjectTilt=0.5; CentreOfRotationTop=1.5; dark.tif" in notes


def write_skyscan(folder, frames, **changes):
    folder.mkdir()
    entries = {
        "Filename Prefix": "bone_~00",
        "Number Of Files": "   13",
        "Number Of Rows": frames[0].shape[0],
        "Number Of Columns": frames[0].shape[1],
        "Camera binning": "2x2",
        "Image Rotation": "-0.038",
        "Optical Axis (line)": 20,
        "Object to Source (mm)": TO_AXIS,
        "Camera to Source (mm)": TO_DETECTOR,
        "Image Pixel Size (um)": 450.01,
        "Reference Intensity": 1000,
        "Rotation Step (deg)": "30.000",
        "Rotation Direction": "CC",
        "Flat Field Correction": "ON",
    } | {key.replace("_", " "): value for key, value in changes.items()}
    lines = ["[System]", "Camera Pixel Size (um)=450", "[Acquisition]", *(f"{k}={v}" for k, v in entries.items())]
    for name in ("bone_~00.log", "bone_~00_rec.log"):
        (folder / name).write_text("\r\n".join(lines))
    for name, frame in [*enumerate([*frames, frames[0]]), ("_arc", FRAMES[0]), ("_rec0001", FRAMES[0])]:
        tifffile.imwrite(folder / f"bone_~00{name if isinstance(name, str) else format(name, '08')}.tif", frame)


@pytest.mark.parametrize(("direction", "sense"), [("CC", -1), ("CW", 1)])
def test_a_skyscan_folder(tmp_path, direction, sense):
    frames = [shadow(turned(BEAD, 30 * sense * view), Y, X, -Z, axis_row=SIDE - 1 - 20) for view in range(12)]
    write_skyscan(tmp_path / "raw", frames, Rotation_Direction=direction)
    group, notes = imported(tmp_path, "raw")
    assert (group["projections"].shape[1], group["flat"][:].mean()) == (12, 1000)
    assert worst_miss_mm(group, BEAD) < 0.4
    assert "Image Rotation=-0.038" in notes
    assert worst_miss_mm(imported(tmp_path, "raw", ["flip=none"])[0], BEAD * [1, 1, -1]) < 0.4


def test_skyscans_calibrated_pixel_goes_before_the_cameras(tmp_path):
    write_skyscan(tmp_path / "raw", FRAMES, **{"Image Pixel Size (um)": 500})
    group, notes = imported(tmp_path, "raw")
    assert group.attrs["polytomo"]["geometry"]["detector"]["pixel_mm"] == [1, 1]
    assert "not the 900 µm" in notes


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"Flat_Field_Correction": "OFF"}, "does not state flat"),
        ({"Scanning_Trajectory": "SPIRAL"}, "z_mm"),
        ({"Image_Rotation": 3.5}, "Image Rotation=3.5: give --set vectors="),
        ({"Number_Of_Files": 14}, "lists 14 files, but 13"),
        ({"Number_Of_Rows": 10}, "10 × 8"),
    ],
)
def test_a_skyscan_folder_that_lacks_something(tmp_path, changes, cause):
    write_skyscan(tmp_path / "raw", FRAMES, **changes)
    assert cause in refusal(tmp_path, "raw")


def test_all_of_skyscans_connected_scans_are_named(tmp_path):
    write_skyscan(tmp_path / "raw", FRAMES, Number_of_connected_scans=2, Current_scan_number=1)
    first = tmp_path / "raw/bone_~00.log"
    for path in list(first.parent.glob("bone_~00[0.]*")):
        path.with_name(path.name.replace("~00", "~01")).write_bytes(path.read_bytes())
    second = first.with_name("bone_~01.log")
    second.write_text(first.read_text().replace("~00", "~01").replace("scan number=1", "scan number=2"))
    first.with_name("bone_.log").write_text(first.read_text())
    for whole in ("raw", "raw/bone_.log"):
        assert "bone_~00.log, bone_~01.log" in refusal(tmp_path, whole)
    assert "connected scans" in refusal(tmp_path, "raw/bone_~0?.log")
    assert "only part 2 of 2 connected scans: bone_~00, bone_~01" in imported(tmp_path, "raw/bone_~01.log")[1]


def test_images_that_the_settings_describe_are_not_flipped_by_a_log_beside_them(tmp_path):
    write_series(tmp_path / "raw")
    (tmp_path / "raw/img.log").write_text("[Acquisition]\nRotation Step (deg)=15\n")
    group, notes = imported(tmp_path, "raw", BARE)
    assert_is_the_scan(group)
    assert "the geometry in img.log" in notes


def write_dicom(path, pixels, compressed=False, **attributes):
    image = Dataset()
    image.update({"SOPClassUID": XRayAngiographicImageStorage, "SeriesInstanceUID": "1.2.3", **attributes})
    image.set_pixel_data(np.asarray(pixels, np.uint16), "MONOCHROME2", 16)
    if compressed:
        image.compress(RLELossless)
    path.parent.mkdir(exist_ok=True)
    image.save_as(path, enforce_file_format=True)


def test_dicom_frames_are_rescaled_and_follow_their_instance_numbers(tmp_path):
    for view, frame in enumerate(FRAMES):
        scale = {"RescaleSlope": 0.5, "RescaleIntercept": -100, "PixelSpacing": [0.1, 0.1]}
        name = generate_uid(entropy_srcs=[str(view)])
        write_dicom(tmp_path / "raw" / name, 2 * frame + 200, compressed=True, InstanceNumber=view + 1, **scale)
    write_dicom(tmp_path / "raw/flat.dcm", np.full((5, 8), 1000))
    group, notes = imported(tmp_path, "raw", BARE[:-1])
    assert_is_the_scan(group)
    assert "PixelSpacing=[0.1, 0.1]" in notes


@pytest.mark.parametrize("increments", [None, "step", "offsets"])
def test_a_c_arm_gives_its_geometry_in_the_patients_frame(tmp_path, increments):
    """At an angle of 0 the detector is before the chest (−y), at 90 on the left (+x), and it shows the head up."""
    angles = np.arange(-100, 100, 20.0)
    frames = [shadow(BEAD, *turned([-Y, X, -Z], angle)) for angle in angles]
    arm = {
        "DistanceSourceToPatient": TO_AXIS,
        "DistanceSourceToDetector": TO_DETECTOR,
        "ImagerPixelSpacing": [PIXEL] * 2,
    }
    if increments:
        arm["PositionerPrimaryAngleIncrement"] = 20 if increments == "step" else (angles + 100).tolist()
        write_dicom(tmp_path / "raw/run.dcm", frames, PositionerPrimaryAngle=-100, **arm)
    for view in range(0 if increments else len(angles)):
        write_dicom(tmp_path / f"raw/{view}.dcm", frames[view], PositionerPrimaryAngle=angles[view], **arm)
    assert worst_miss_mm(imported(tmp_path, "raw", ["flat=1000"])[0], BEAD) < 0.4


@pytest.mark.parametrize(
    ("attributes", "cause"),
    [
        (lambda view: {"InstanceNumber": view + (view > 4)}, "InstanceNumber jumps from 4 to 6"),
        (lambda view: {"SeriesInstanceUID": f"1.2.{view % 2}"}, "2 series"),
        (lambda view: {"DistanceSourceToDetector": 900 + view}, "DistanceSourceToDetector differs"),
        (lambda view: {"PixelIntensityRelationship": "LOG"}, "not proportional"),
        (lambda view: {"PixelIntensityRelationshipSign": -1}, "--set inverted_from=65535"),
        (lambda view: {"PatientID": f"P{view // 6}"}, "several patients"),
        (lambda view: {"KVP": 70 + view}, "from 70 to 81 kV .* --set ignore=kvp"),
        (lambda view: {"PositionerSecondaryAngle": 15}, "PositionerSecondaryAngle=15: give --set vectors="),
        (lambda view: {"TableTopLongitudinalPosition": 2.0 * view}, "the table moves: give --set z_mm="),
        (lambda view: {"FieldOfViewHorizontalFlip": "YES"}, "Flip=YES: give --set flip="),
        (lambda view: {"ImageType": ["ORIGINAL", "PRIMARY", "AXIAL"], "ImagePositionPatient": [0, 0, view]}, "slice"),
    ],
)
def test_dicom_files_that_are_no_whole_set_of_projections(tmp_path, attributes, cause):
    for view, frame in enumerate(FRAMES):
        write_dicom(tmp_path / f"raw/{view}.dcm", frame, **attributes(view))
    assert re.search(cause, refusal(tmp_path, "raw", BARE))


def test_inverted_dicom_values_become_counts(tmp_path):
    for name, frames in (("run", FRAMES), ("flat", np.full((5, 8), 1000))):
        write_dicom(tmp_path / f"raw/{name}.dcm", 4095 - frames, PixelIntensityRelationshipSign=-1)
    assert_is_the_scan(imported(tmp_path, "raw", [*BARE[:-1], "inverted_from=4095"])[0])
    flat = f"flat={tmp_path / 'raw/flat.dcm'}"
    assert_is_the_scan(imported(tmp_path, "raw/run.dcm", [*BARE, flat, "inverted_from=4095"])[0])


@pytest.mark.parametrize("encoder", ["dcmcjpeg +e1", "dcmcjpeg +el +sv 6", "dcmcjpls +el"])
def test_dicom_in_lossless_jpeg(tmp_path, encoder, lacking):
    program, *flags = encoder.split()
    if not system_program(program):
        lacking(f"{program} is not installed")
    write_dicom(tmp_path / "plain.dcm", FRAMES * 64, SOPInstanceUID="1.2.3.4")
    subprocess.run([system_program(program), *flags, tmp_path / "plain.dcm", tmp_path / "run.dcm"], check=True)
    packed = (tmp_path / "run.dcm").read_bytes()
    (tmp_path / "cut.dcm").write_bytes(packed[:-30])
    assert "cut short" in refusal(tmp_path, "cut.dcm", BARE)
    assert np.array_equal(imported(tmp_path, "run.dcm", BARE)[0]["projections"][0], FRAMES * 64)


def test_the_patient_is_kept_unless_the_settings_name_another(tmp_path):
    patient = {"PatientID": "P-17", "PatientName": "Müller^Eva", "PatientBirthDate": "19800131", "PatientSex": "F"}
    study = {"StudyInstanceUID": "1.2.9", "StudyDate": "20240229", "AccessionNumber": "A-5", "PatientPosition": "FFP"}
    write_dicom(tmp_path / "run.dcm", FRAMES, SpecificCharacterSet="ISO_IR 100", Laterality="R", **patient, **study)
    group, notes = imported(tmp_path, "run.dcm", BARE)
    assert group.attrs["polytomo"]["subject"] == {
        "patient_id": "P-17",
        "patient_name": "Müller^Eva",
        "birth_date": "19800131",
        "sex": "F",
        "study_uid": "1.2.9",
        "study_date": "20240229",
        "accession_number": "A-5",
        "position": "FFP",
        "laterality": "R",
    }
    assert "Müller" not in notes and "P-17" not in notes
    group, _ = imported(tmp_path, "run.dcm", [*BARE, "subject.patient_id=case-1"])
    assert group.attrs["polytomo"]["subject"] == {"patient_id": "case-1", "position": "FFP", "laterality": "R"}


def test_a_field_that_is_no_valid_dicom_is_named_and_left_out(tmp_path):
    write_dicom(tmp_path / "run.dcm", FRAMES, PatientID="P-17", PatientSex="U")
    group, notes = imported(tmp_path, "run.dcm", BARE)
    assert (group.attrs["polytomo"]["subject"], "its sex" in notes) == ({"patient_id": "P-17"}, True)


@pytest.mark.parametrize("position", ["HFP", "HFDL", "HFDR", "FFS", "FFP", "FFDL", "FFDR"])
def test_a_c_arms_patient_is_exported_where_the_angles_place_them(tmp_path, position):
    angles = np.arange(-100, 100, 20.0)
    frames = [shadow(BEAD, *turned([-Y, X, -Z], angle)) for angle in angles]
    arm = {"DistanceSourceToPatient": TO_AXIS, "DistanceSourceToDetector": TO_DETECTOR, "PatientPosition": position}
    arm |= {"PositionerPrimaryAngle": -100, "PositionerPrimaryAngleIncrement": 20, "ImagerPixelSpacing": [PIXEL] * 2}
    write_dicom(tmp_path / "run.dcm", frames, **arm)
    assert worst_miss_mm(imported(tmp_path, "run.dcm", ["flat=1000"])[0], POSITIONS[position].T @ BEAD) < 0.4
