import subprocess
import sys

import h5py
import numpy as np
import pytest
import scipy.io
import tifffile
import zarr

from polytomo.errors import InputError
from polytomo.importers import import_scan
from polytomo.importers.settings import parse_assignments
from polytomo.importers.text import read_list
from polytomo.scan import open_scan
from tests.support.plain_scans import everything

FRAMES = np.random.default_rng(0).integers(200, 900, (12, 5, 8)).astype(np.uint16)
ANGLES = np.arange(12) * 15 + 0.5
PARALLEL = ["geometry.beam=parallel", "geometry.detector.pixel_mm=0.25"]
BARE = [*PARALLEL, "angles_deg=0.5:180.5", "flat=1000"]


def imported(tmp_path, sources, assignments=()):
    sources = [tmp_path / source for source in (sources if isinstance(sources, list) else [sources])]
    notes = import_scan(sources, tmp_path / "out.zarr", parse_assignments(list(assignments)), overwrite=True)
    return zarr.open_group(tmp_path / "out.zarr", mode="r"), " ".join(notes)


def refusal(tmp_path, sources, assignments=()):
    with pytest.raises(InputError) as caught:
        imported(tmp_path, sources, assignments)
    assert not (tmp_path / "out.zarr").exists() and not list(tmp_path.glob(".polytomo*"))
    return str(caught.value)


def assert_is_the_scan(group, flat=1000, pixel=(0.25, 0.25)):
    assert np.array_equal(group["projections"][0], FRAMES)
    assert np.allclose(group["angles_deg"][:], ANGLES)
    assert group["flat"][:].mean() == flat
    assert group.attrs["polytomo"]["geometry"]["detector"]["pixel_mm"] == list(pixel)


def write_series(folder, name="img{}.tif", **options):
    folder.mkdir(exist_ok=True)
    for index, frame in enumerate(FRAMES, 1):
        path = folder / name.format(index)
        tifffile.imwrite(path.with_name(path.name.upper()) if index % 5 == 0 else path, frame, **options)


def test_a_folder_as_people_save_it(tmp_path):
    write_series(tmp_path / "raw", compression="zlib")
    (tmp_path / "raw/Darks").mkdir()
    for name, level in (("Flat_1.TIFF", 990), ("flat_2.tif", 1010), ("Darks/a.tif", 7)):
        tifffile.imwrite(tmp_path / "raw" / name, np.full((5, 8), level, np.uint16))
    (tmp_path / "raw/._img1.tif").write_text("litter")
    listed = "\ufeffScan 7 angles\r\n\r\n" + "\r\n".join(str(angle).replace(".", ",") for angle in ANGLES)
    (tmp_path / "raw/Angles.TXT").write_text(listed, encoding="utf-8")
    group, notes = imported(tmp_path, "raw", PARALLEL)
    assert_is_the_scan(group)
    assert group["dark"][:].mean() == 7 and "Angles.TXT" in notes


@pytest.mark.parametrize(
    ("name", "text", "encoding"),
    [
        ("scan.toml", 'projections = "RAW\\img*.tif"\nflat = 1000\nangles_deg = {start = 0.5, step = 15}\n'
         '[Geometry]\nBeam = "Parallel"\ndetector.pixel_mm = 0,25\n[subject]\npatient_id = "007"', "utf-8-sig"),
        ("scan.YML", "projections: raw\r\nflat: 1e3\r\nangles_deg: 0,5..165,5\r\nsubject: {patient_id: 007}\r\n"
         "geometry:\r\n  beam: parallel\r\n  detector:\r\n    pixel_mm: [250 µm, '0,25']\r\n", "utf-16"),
    ],
)  # fmt: skip
def test_descriptions(tmp_path, name, text, encoding):
    write_series(tmp_path / "raw")
    (tmp_path / name).write_bytes(text.encode(encoding))
    group, _ = imported(tmp_path, name, ["spectrum.kvp=80", "spectrum.filters_mm.Al=2", "spectrum.filters_mm.Cu=0,1"])
    assert_is_the_scan(group)
    assert group.attrs["polytomo"]["subject"] == {"patient_id": "007"}
    assert group.attrs["polytomo"]["spectrum"] == {"kvp": 80, "filters_mm": {"Al": 2, "Cu": 0.1}}


@pytest.mark.parametrize(
    "text",
    [
        "0\n7.5\n15\n22.5",
        "Angles of scan 3\n# degrees\n0\n7,5\n\n15\n22,5\n",
        "0, 7.5, 15, 22.5",
        "0,7.5,15,22.5",
        "0;7,5;15;22,5",
        "0,0 7,5 15,0 22,5",
        "[0.0, 7.5, 15.0, 22.5]",
        "0°\n7.5°\n15°\n22.5°",
        "view,angle\n1,0\n2,7.5\n3,15\n4,22.5",
        '"view","angle"\n"1","0"\n"2","7,5"\n"3","15"\n"4","22,5"',
        "Proj: Angle (deg)\n1: 0.0\n2: 7.5\n3: 15.0\n4: 22.5",
        "Log of 4 views\nProjection\tAngle(deg)\tTime(s)\n1\t0\t3\n2\t7,5\t4\n3\t15\t6\n4\t22,5\t7",
        "a1.tif;0\na2.tif;7,5\na3.tif;15\na4.tif;22,5\n;\n",
    ],
)
def test_lists_of_angles_as_people_type_them(tmp_path, text):
    (tmp_path / "angles.txt").write_text(text, encoding="utf-8")
    assert read_list(tmp_path / "angles.txt", "angles_deg")[0].tolist() == [0, 7.5, 15, 22.5]


@pytest.mark.parametrize(
    ("text", "cause"), [("0\n7.5\n1S\n22.5", "line 3"), ("5 0\n3 7\n9 15", "2 columns"), ("", "empty")]
)
def test_a_list_that_is_not_clear_is_refused(tmp_path, text, cause):
    (tmp_path / "angles.txt").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_list(tmp_path / "angles.txt", "angles_deg")


@pytest.mark.parametrize("options", [{}, {"compression": "zlib"}, {"imagej": True}, {"byteorder": ">"}])
def test_a_stack_in_one_tiff(tmp_path, options):
    tifffile.imwrite(tmp_path / "stack.tif", FRAMES, **options)
    assert_is_the_scan(imported(tmp_path, "stack.tif", BARE)[0])


def test_sinograms_a_file_each_flipped(tmp_path):
    for row in range(5):
        tifffile.imwrite(tmp_path / f"sino{row}.tif", FRAMES[:, 4 - row])
    assert_is_the_scan(imported(tmp_path, "sino*.tif", [*BARE, "axes=row,view,column", "flip=rows"])[0])


def test_several_arrays_are_the_bins(tmp_path):
    np.save(tmp_path / "low.npy", FRAMES)
    np.save(tmp_path / "high.npy", np.asfortranarray(FRAMES + 1))
    group, _ = imported(tmp_path, ["low.npy", "high.npy"], [*BARE, "flat=[1000,2000]", "bins_kev=[[20,50],[50,90]]"])
    assert np.array_equal(group["projections"][:], [FRAMES, FRAMES + 1])
    assert group["flat"][:].mean(axis=(1, 2, 3)).tolist() == [1000, 2000]


@pytest.mark.parametrize(
    ("assignments", "cause"),
    [
        ([], "signal, geometry.beam, geometry.detector.pixel_mm, angles_deg, flat"),
        ([*BARE, "geometry.beam=cone"], "geometry.source_axis_mm, geometry.source_detector_mm"),
        ([*BARE, "angles_deg=0:3.1416"], "radians"),
        ([*BARE, "geometry.beam=fan", "geometry.source_axis_mm=0.25", "geometry.source_detector_mm=0.42"], "metres"),
        ([*BARE, "geometry.detector.pixel_mm=5e-5"], "metres"),
        ([*BARE, "effective_kev=30000"], "eV"),
        ([*BARE, "geometry.source_axis_mm=1,127"], "1.127 or 1127"),
        ([*BARE, "geometry.detector.pixel_mm=1,5"], "one number or two"),
        ([*BARE, "pixel_mm=1"], "did you mean 'geometry.detector.pixel_mm'"),
        ([*BARE, "angles_deg=[0,10,20,30,40]"], "axes="),
        ([*BARE, "flat=nowhere.tif"], "no file"),
    ],
)
def test_what_is_missing_or_doubtful_is_asked_for(tmp_path, assignments, cause):
    np.save(tmp_path / "a.npy", FRAMES)
    assert cause in refusal(tmp_path, "a.npy", assignments)


def test_radians_are_converted_when_the_user_says_so(tmp_path):
    np.save(tmp_path / "a.npy", FRAMES)
    assert_is_the_scan(
        imported(tmp_path, "a.npy", [*BARE, f"angles_deg={np.radians(ANGLES).tolist()}", "angle_unit=radians"])[0]
    )


def test_a_lost_cut_or_foreign_image_is_named(tmp_path):
    write_series(tmp_path / "raw")
    third = tmp_path / "raw/img3.tif"
    third.write_bytes(third.read_bytes()[:-30])
    assert "img3.tif is cut short" in refusal(tmp_path, "raw", BARE)
    tifffile.imwrite(third, FRAMES[0, :4])
    assert "img3.tif holds" in refusal(tmp_path, "raw", BARE)
    third.rename(tmp_path / "raw/preview.tif")
    assert "several series" in refusal(tmp_path, "raw", BARE)
    assert "img4.tif follows img2.tif" in refusal(tmp_path, "raw/img*.tif", BARE)


def test_a_pickled_array_is_not_loaded(tmp_path):
    np.save(tmp_path / "a.npy", np.array([{}], object))
    assert "array of numbers" in refusal(tmp_path, "a.npy", BARE)


def test_nikon(tmp_path):
    write_series(tmp_path, "Part_{:04}.tif")
    tifffile.imwrite(tmp_path / "Part_0013.tif", FRAMES[0])
    header = (
        "[XTekCT]\r\nName=Part\r\nSrcToObject=76,75\r\nSrcToDetector=1127,464\r\nDetectorPixelsX=8\r\nDetectorPixelsY=5\r\n"
        "DetectorPixelSizeX=0,2\r\ndetectorpixelsizey = 0,4\r\nDetectorOffsetX=1,5\r\nWhiteLevel=60000,0\r\n"
        "Projections=12\r\nInitialAngle=0,5\r\nAngularStep=15\r\n[Xrays]\r\nXraykV=160\r\n"
    )
    (tmp_path / "Part.XTEKCT").write_bytes(header.encode("utf-8-sig"))
    group, notes = imported(tmp_path, "part.xtekct")
    assert_is_the_scan(group, 60000, (0.4, 0.2))
    assert group.attrs["polytomo"]["geometry"]["source_detector_mm"] == 1127.464
    assert "DetectorOffsetX=1.5" in notes and "last image" in notes


@pytest.mark.parametrize("axes", ["theta:y:x", "y:theta:x"])
def test_data_exchange(tmp_path, axes):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["exchange/data"] = FRAMES if axes == "theta:y:x" else FRAMES.transpose(1, 0, 2)
        file["exchange/data"].attrs["axes"] = axes
        file["exchange/data_white"] = np.full((3, 5, 8), 1000)
        file["exchange/theta"] = np.radians(ANGLES)
        file["exchange/theta"].attrs["units"] = "radians"
    assert "geometry.detector.pixel_mm" in refusal(tmp_path, "a.h5")
    group, notes = imported(tmp_path, "a.h5", PARALLEL[1:])
    assert_is_the_scan(group)
    assert "taken to be parallel" in notes


def test_nxtomo_with_flats_between_the_views(tmp_path):
    keys = np.array([2, 1, *[0] * 7, 1, 3, *[0] * 5])
    frames, angles = np.choose(keys, [0, 1000, 7, 60000])[:, None, None] + np.zeros((5, 8), int), np.zeros(len(keys))
    frames[keys == 0], angles[keys == 0] = FRAMES, ANGLES
    with h5py.File(tmp_path / "frames.h5", "w") as file:
        file["data"] = frames
    with h5py.File(tmp_path / "a.nxs", "w") as file:
        detector = file.create_group("entry0000/instrument/detector")
        detector.update(
            data=h5py.ExternalLink("frames.h5", "/data"), image_key=keys, x_pixel_size=25e-5, y_pixel_size=250
        )
        detector["x_pixel_size"].attrs["units"], detector["y_pixel_size"].attrs["units"] = "m", "micron"
        file["entry0000/sample/rotation_angle"] = angles
        file["entry0000/data/data"] = h5py.SoftLink(detector.name + "/data")
        file["entry0000/data/image_key"] = detector["image_key"]
    (tmp_path / "frames.h5").rename(tmp_path / "away.h5")
    assert "frames.h5" in refusal(tmp_path, "a.nxs")
    (tmp_path / "away.h5").rename(tmp_path / "frames.h5")
    group, _ = imported(tmp_path, "a.nxs")
    assert_is_the_scan(group)
    assert group["dark"][:].mean() == 7


def test_heltomo_cone_and_sources_that_disagree(tmp_path):
    for name, distance in (("a.mat", 400), ("b.mat", 410)):
        parameters = {"angles": ANGLES, "distanceSourceOrigin": distance, "distanceSourceDetector": 550}
        parameters |= {"pixelSize": 0.05, "pixelSizePost": 0.2}
        scipy.io.savemat(
            tmp_path / name, {"CtData": {"sinogram": FRAMES.transpose(2, 0, 1) / 512, "parameters": parameters}}
        )
    assert "differ in geometry.source_axis_mm" in refusal(tmp_path, ["a.mat", "b.mat"])
    group, _ = imported(tmp_path, "a.mat")
    assert np.array_equal(group["projections"][0], FRAMES / 512)
    assert group.attrs["polytomo"]["geometry"]["detector"]["pixel_mm"] == [0.2, 0.2]


@pytest.mark.parametrize(
    ("name", "sources", "assignments"),
    [
        ("tooth", ["tooth.h5"], ["geometry.detector.pixel_mm=[0.01,0.01]", "geometry.detector.offset_mm=[0,0.235]"]),
        ("disc", ["htc2022_ta_sparse_example.mat"], []),
        ("quail", [f"quail/*{kind}*" for kind in ("Low", "Mid", "High")], ["geometry.detector.offset_mm=[0,0.06]"]),
        (
            "rods",
            ["sinogram_360_neutron_image.tif"],
            [
                PARALLEL[0],
                "geometry.detector={pixel_mm: 0.1, offset_mm: [0, 0.6]}",
                "angles_deg=0..360",
                "flat={air_columns: [0, 30]}",
            ],
        ),
    ],
)
def test_real_files_give_the_ready_made_scans(tmp_path, shared, name, sources, assignments):
    imported(tmp_path, [shared / "scans/raw" / source for source in sources], assignments)
    ours, theirs = open_scan(tmp_path / "out.zarr"), open_scan(shared / f"scans/{name}.zarr.zip")
    assert np.allclose(everything(ours).values, everything(theirs).values, atol=0.003 if name == "rods" else 1e-6)
    for view in (0, 100):
        assert np.allclose(ours.geometry.rays(view), theirs.geometry.rays(view), atol=1e-3)


def test_real_files_that_lack_something(tmp_path, shared):
    raw = shared / "scans/raw"
    assert "Pepper_0001.tif" in refusal(tmp_path, raw / "nikon/Pepper_CT_parameters.xtekct")
    assert "pixel_mm" in refusal(tmp_path, raw / "k11/k11-18014.nxs")
    group, _ = imported(tmp_path, raw / "k11/k11-18014.nxs", ["geometry.detector.pixel_mm=0.00054"])
    assert (group["projections"].shape, group["flat"].shape[1], group["dark"].shape[1]) == ((1, 3001, 22, 26), 100, 100)
    assert group["angles_deg"][:][[0, -1]] == pytest.approx([90, 270], abs=0.01)


def test_the_command_writes_a_scan_and_never_over_a_source(tmp_path):
    def run(*words):
        command = [sys.executable, "-m", "polytomo_cli", "import", *words, *(f"--set={word}" for word in BARE)]
        return subprocess.run(command, capture_output=True, text=True, cwd=tmp_path, check=False)

    np.save(tmp_path / "a.npy", FRAMES)
    np.save(tmp_path / "b.npy", FRAMES)
    assert "2 × 12 × 5 × 8" in run("a.npy", "b.npy", "scan.zip").stdout
    forgotten = run("a.npy", "b.npy", "--overwrite")
    assert forgotten.returncode == 2 and "last argument" in forgotten.stderr
    assert np.array_equal(np.load(tmp_path / "b.npy"), FRAMES)
