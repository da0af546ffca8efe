"""`--options FILE`, and the flags that override it."""

import json

import pytest
import typer
from typer.testing import CliRunner

from polytomo import InputError
from polytomo.options import JobOptions
from polytomo_cli.job_flags import with_job_flags

PROTOCOL = """\
method = "tv"
view_step = 2
slices = "40:44"
views = "gated.txt"
calibration = "monday.cal"
corrections = ["pixels", { axis = { offset_mm = 0.3 } }]
label = "Hüfte"

[params]
strength = 0.8
iterations = 9
"""


def options_of(*words):
    app, found = typer.Typer(), []

    @app.command()
    @with_job_flags
    def job(options: JobOptions) -> None:
        found.append(options)

    assert CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False).exit_code == 0
    return found[0]


@pytest.fixture
def protocol(tmp_path):
    (tmp_path / "gated.txt").write_text("0-3")
    (tmp_path / "monday.cal").touch()
    (tmp_path / "hip.toml").write_text(PROTOCOL)
    return tmp_path / "hip.toml"


def test_a_protocol_names_files_beside_itself(protocol):
    options = options_of("--options", protocol)
    assert (options.method, options.view_step, options.slices, options.views) == ("tv", 2, (40, 44), (0, 1, 2, 3))
    assert options.calibration == str(protocol.with_name("monday.cal"))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_toml_and_json_saved_on_windows_mean_the_same(protocol, encoding):
    wanted = options_of("--options", protocol)
    for name, text in {"a.toml": PROTOCOL, "a.json.txt": json.dumps(wanted.to_json(), indent=1)}.items():
        protocol.with_name(name).write_bytes(text.replace("\n", "\r\n").encode(encoding))
        assert options_of("--options", protocol.with_name(name)) == wanted


def test_flags_override_a_protocol_and_can_take_its_options_back(protocol):
    flags = "--set strength=2 --view-step 1 --slices all --views all --calibration none --correct +rings"
    options = options_of("--options", protocol, *flags.split())
    assert options.params == {"strength": 2, "iterations": 9}
    assert (options.view_step, options.slices, options.views, options.calibration) == (1, None, None, None)
    assert options.to_json()["corrections"] == ["pixels", {"name": "axis", "offset_mm": 0.3}, "rings"]


def test_another_method_does_not_inherit_parameters(protocol):
    assert options_of("--options", protocol, "--method", "fbp").params == {}
    assert options_of("--options", protocol, "--method", "tv").params["iterations"] == 9


def test_taking_the_materials_back_takes_what_is_made_from_them(tmp_path):
    (tmp_path / "maps.toml").write_text('materials = ["water", "bone"]\nmono_kev = [60]\nbasis = {bins = [0]}')
    assert options_of("--options", tmp_path / "maps.toml", "--materials", "none") == JobOptions()
    with pytest.raises(InputError, match="need materials"):
        options_of("--options", tmp_path / "maps.toml", "--materials", "none", "--mono-kev", 70)


def test_an_empty_roi_file_is_refused(tmp_path):
    (tmp_path / "rois.json").write_text("{}")
    with pytest.raises(InputError, match="holds no ROI"):
        options_of("--rois", tmp_path / "rois.json")


@pytest.mark.parametrize("kept", [lambda view: view < 180_000, lambda view: view % 2, lambda view: view % 997 < 400])
def test_a_long_list_of_views_is_sent_as_ranges(kept):
    options = JobOptions(views=[*filter(kept, range(360_000)), 400_000, 400_007])
    assert len(json.dumps(options.to_json())) < 10_000
    assert JobOptions.parse(options.to_json()) == options


def test_signs_keep_the_other_corrections_automatic():
    assert options_of().corrections is None and options_of("--correct", "auto").corrections is None
    assert options_of("--correct", "+rings,-flux").to_json()["corrections"] == ["+rings", "-flux"]
    assert options_of("--correct", "rings").to_json()["corrections"] == ["rings"]
    assert len(options_of("--correct", '[{"+pixels": {"saturation": 9}}]').corrections) == 1


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (b"view-step = 2", "did you mean 'view_step'"),
        (b'corrections = ["+ring"]', "did you mean 'rings'"),
        (b"slices = [40, 41, 42]", "as in 40:44"),
        (b'slices = "44:40"', "holds no slice"),
        (b"views = [1, 0, 0, 1]", "mask of zeros and ones"),
        (b'calibration = "C:\\Users\\a.cal"', "single quotes"),
        (b"hold_out = 0,1", "not valid TOML.*line 1"),
        (b'{"method": "tv", "method": "fbp"}', "stands twice"),
        (b'views = ["0:999999999"]', "at most"),
        (b'views = ["9:3"]', "must rise"),
        (b"# later", "holds no options"),
    ],
)
def test_a_faulty_protocol_is_refused_with_its_cause(tmp_path, text, cause):
    (tmp_path / "protocol").write_bytes(text)
    with pytest.raises(InputError, match=cause):
        options_of("--options", tmp_path / "protocol")
