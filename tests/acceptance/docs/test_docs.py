"""The manual's `sh` and `python` blocks run, page by page, in a folder that holds a small scan."""

import re
import shutil
from pathlib import Path

import pytest

from polytomo.methods.registry import METHODS
from polytomo.result import open_result
from polytomo.scan.archive import pack_scan
from polytomo.simulation.acquisition import expose
from polytomo.simulation.protocol import Protocol
from polytomo_api.local import local_service
from tests.support.shell import bash, run_snippet

ROOT = Path(__file__).resolve().parents[3]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"^```(sh|python)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
LINK = re.compile(r"\]\((?!https?:)([^)#]*)(?:#([^)]*))?\)")


@pytest.fixture(scope="module")
def wrist(tmp_path_factory):
    path = tmp_path_factory.mktemp("docs") / "wrist.zarr"
    expose(Protocol(size=32, slices=8, rows=8, views=48, voxel_mm=1.2), "wrist", 1).write(path, seed=1)
    return path


@pytest.mark.parametrize("page", [page for page in PAGES if BLOCK.search(page.read_text())], ids=lambda page: page.name)
def test_the_snippets_run(page, wrist, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(wrist, tmp_path / wrist.name)
    for language, code in BLOCK.findall(page.read_text()):
        run_snippet(language, code)


def test_the_commands_for_a_console_run_against_a_service(wrist, tmp_path, lacking):
    if not (shutil.which("curl") and shutil.which("jq")):
        lacking("curl or jq is not installed")
    pack_scan(shutil.copytree(wrist, tmp_path / wrist.name), tmp_path / "wrist.zarr.zip")
    blocks = re.findall(r"^```console\n(.*?)^```$", (ROOT / "docs/submitting.md").read_text(), re.MULTILINE | re.DOTALL)
    with local_service(tmp_path / "pool", 1) as url:
        for code in (block for block in blocks if not block.startswith("polytomo serve")):
            bash(code.replace("http://127.0.0.1:8000", url), tmp_path)
    by_command, by_curl = (open_result(tmp_path / name).volume for name in ("wrist-result.zarr", "result.zip"))
    assert (by_command == by_curl).all()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_pages_and_headings_of_the_manual(page):
    for path, heading in LINK.findall(page.read_text()):
        target = page.parent / path if path else page
        assert target.resolve().is_relative_to(ROOT)
        assert target.exists(), path
        if heading:
            titles = re.findall(r"^#+ (.*)$", target.read_text(), re.MULTILINE)
            assert heading in [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles]


def test_the_readme_lists_every_page_and_the_manual_every_parameter():
    readme, manual = (ROOT / "README.md").read_text(), "".join(page.read_text() for page in PAGES)
    assert [page.name for page in (ROOT / "docs").glob("*.md") if f"docs/{page.name}" not in readme] == []
    assert [key for method in METHODS.values() for key in method.params.model_fields if f"`{key}`" not in manual] == []
