import json

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image

from polytomo.errors import InputError
from polytomo.scan import open_scan
from tests.support.plain_scans import everything
from tests.support.shell import polytomo_status
from tests.unit.importers.sources import (
    ANGLES,
    BARE,
    FRAMES,
    PARALLEL,
    assert_is_the_scan,
    imported,
    refusal,
    write_series,
)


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
    "options",
    [
        {},
        {"imagej": True},
        {"byteorder": ">"},
        {"compression": "lzw", "predictor": True},
        *({"compression": name} for name in ("zlib", "packbits", "zstd")),
    ],
)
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
        ([*BARE, "angles_deg=0:1,080"], "1.080 or 1080"),
        ([*BARE, "flip=none,rows"], "flip must name"),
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


def test_the_command_writes_a_scan_and_never_over_a_source(tmp_path, monkeypatch, capsys):
    def run(*words):
        return polytomo_status("import", *words, *(f"--set={word}" for word in BARE)), *capsys.readouterr()

    monkeypatch.chdir(tmp_path)
    np.save("a.npy", FRAMES)
    np.save("b.npy", FRAMES)
    assert "2 × 12 × 5 × 8" in run("a.npy", "b.npy", "scan.zip")[1]
    status, _, errors = run("a.npy", "b.npy", "--overwrite")
    assert status == 2 and "last argument" in errors
    assert np.array_equal(np.load("b.npy"), FRAMES)


def test_lzw_as_libtiff_writes_it(tmp_path):
    for index, frame in enumerate(FRAMES):
        Image.fromarray(frame).save(tmp_path / f"{index}.tif", compression="tiff_lzw")
    assert_is_the_scan(imported(tmp_path, "*.tif", BARE)[0])


def test_a_compressed_hyperstack_and_what_its_tags_state(tmp_path):
    tags = {"resolution": (4, 4), "metadata": {"unit": "mm"}, "imagej": True, "compression": "lzw"}
    tifffile.imwrite(tmp_path / "stack.tif", np.stack([FRAMES, FRAMES + 1], axis=1), **tags)
    group, notes = imported(tmp_path, "stack.tif", [*BARE, "axes=view,bin,row,column"])
    assert np.array_equal(group["projections"][:], [FRAMES, FRAMES + 1])
    assert "Not applied from stack.tif: a resolution of 4 pixels per mm." in notes


@pytest.mark.parametrize("colours", [1, 3])
def test_a_folder_of_16_bit_png_images(tmp_path, colours):
    (tmp_path / "raw").mkdir()
    for name, frame in [*enumerate(FRAMES), ("flat", np.full((5, 8), 1000, np.uint16))]:
        (tmp_path / f"raw/{name}.png").write_bytes(imagecodecs.png_encode(np.dstack([frame] * colours)))
    assert_is_the_scan(imported(tmp_path, "raw", BARE[:-1])[0])
    Image.new("RGB", (8, 5), "red").save(tmp_path / "raw/3.png")
    (tmp_path / "raw/2.png").write_bytes((tmp_path / "raw/2.png").read_bytes()[:60])
    for cause in ("2.png is cut short", "3.png is a colour image"):
        with pytest.raises(InputError, match=cause):
            imported(tmp_path, "raw", BARE)
        Image.fromarray(FRAMES[2]).save(tmp_path / "raw/2.png")


def test_a_preview_beside_tiffs_is_no_projection(tmp_path):
    write_series(tmp_path / "raw")
    for name in ("img1.png", "dark_preview.png"):
        Image.new("L", (3, 3)).save(tmp_path / "raw" / name)
    group, _ = imported(tmp_path, "raw", BARE)
    assert_is_the_scan(group)
    assert "dark" not in group


@pytest.mark.parametrize(
    "names",
    [
        [f"scan1.{view}" for view in range(12)],
        [f"at_{view / 4:g}" for view in range(12)],
        [f"at_{view * 7.25:g}deg".replace(".", ",") for view in range(12)],
        [f"80kV_{view:03}_{350 - 10 * view}deg" for view in range(12)],
        [f"img{view}_{200 - view * 7 % 5}.{view}mA" for view in range(12)],
        [f"2024-03-01_{10 * view + 95}_{view}" for view in range(12)],
    ],
)
def test_files_are_in_the_order_that_their_numbers_mean(tmp_path, names):
    for name, frame in zip(names, FRAMES, strict=True):
        tifffile.imwrite(tmp_path / f"{name}.tif", frame)
    assert_is_the_scan(imported(tmp_path, "*.tif", BARE)[0])


@pytest.mark.parametrize(
    "names", [[f"{350 - 10 * view}deg_{view:03}" for view in range(12)], [f"v{n % 6}_turn{n // 6}" for n in range(12)]]
)
def test_names_with_two_orders_are_a_question(tmp_path, names):
    for name, frame in zip(names, FRAMES, strict=True):
        tifffile.imwrite(tmp_path / f"{name}.tif", frame)
    settings = [*BARE, f"angles_deg={ANGLES.tolist()}"]
    assert "two orders" in refusal(tmp_path, "*.tif", settings)
    assert_is_the_scan(imported(tmp_path, "*.tif", [*settings, "order=2"])[0])


def test_a_table_that_names_the_files_pairs_them_with_its_angles(tmp_path):
    write_series(tmp_path / "raw")
    rows = sorted(f"img{view}.tif,{angle}" for view, angle in enumerate(ANGLES, 1))
    (tmp_path / "raw/angles.csv").write_text("\n".join(["file,angle", *rows]))
    assert_is_the_scan(imported(tmp_path, "raw", [*PARALLEL, "flat=1000"])[0])


def test_units_in_headings_are_converted_and_an_unused_height_stops_the_import(tmp_path):
    np.save(tmp_path / "a.npy", FRAMES)
    rows = [f"{np.radians(angle)};{250 * view};1,{view}" for view, angle in enumerate(ANGLES)]
    table = tmp_path / "log.csv"
    table.write_text("\n".join(["theta [rad];z (µm);flux", *rows]), encoding="cp1252")
    assert "'z (μm)' beside the angles: give --set z_mm=" in refusal(tmp_path, "a.npy", [*BARE, f"angles_deg={table}"])
    notes = imported(tmp_path, "a.npy", [*BARE, f"angles_deg={table}", "ignore=z_μm"])[1]
    assert "Not applied from a.npy: the column 'z (μm)'" in notes
    group, _ = imported(tmp_path, "a.npy", [*BARE, *(f"{key}={table}" for key in ("angles_deg", "z_mm", "flat_scale"))])
    assert_is_the_scan(group)
    assert np.allclose(group["z_mm"][:], np.arange(12) / 4)
    assert group.attrs["polytomo"]["flat_scale"][:3] == [1.0, 1.1, 1.2]


@pytest.mark.parametrize("from_a_file", [False, True])
def test_a_slab_scan_needs_no_angles(tmp_path, from_a_file):
    slabs = [[{"material": "pmma", "mm": 5 * n}, {"material": "iodine", "mm": 15, "mg_ml": 20}] for n in (1, 2)]
    slabs.append([{"material": "aluminium", "mm": 4}])
    (tmp_path / "slabs.json").write_text(json.dumps({"slabs": slabs, "frames": 50}))
    typed = [f"slabs={json.dumps(slabs).replace(': 4', ': 0.4 cm')}", "frames=50"]
    settings = [*PARALLEL, "flat=1000", *([f"slabs={tmp_path / 'slabs.json'}"] if from_a_file else typed)]
    for name in ("low", "high"):
        np.save(tmp_path / f"{name}.npy", FRAMES[:3])
    assert "does not state bins_kev, spectrum.kvp." in refusal(tmp_path, ["low.npy", "high.npy"], settings)
    group, _ = imported(tmp_path, ["low.npy", "high.npy"], [*settings, "bins_kev=[[20,50],[50,90]]", "spectrum.kvp=90"])
    assert (group.attrs["polytomo"]["slabs"], group.attrs["polytomo"]["frames"]) == (slabs, 50)
    assert open_scan(tmp_path / "out.zarr").is_slab_scan
