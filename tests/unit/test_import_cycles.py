"""No import cycle between modules, or between the packages that hold them. Imports inside functions count too."""

from collections import defaultdict
from graphlib import CycleError, TopologicalSorter

import grimp
import pytest

PACKAGES = ("polytomo", "polytomo_workers", "polytomo_api", "polytomo_cli")


@pytest.fixture(scope="module")
def imports():
    graph = grimp.build_graph(*PACKAGES, exclude_type_checking_imports=True, cache_dir=None)
    return [(module, used) for module in graph.modules for used in graph.find_modules_directly_imported_by(module)]


def cycle_in(edges):
    """One cycle as text, or None."""
    importers = defaultdict(set)
    for importer, imported in edges:
        importers[imported].add(importer)
    try:
        TopologicalSorter(importers).prepare()
    except CycleError as error:
        return " → ".join(error.args[1])
    return None


def between_siblings(edges):
    """Each import as one between the two packages or modules at which its names part."""
    for importer, imported in edges:
        first, second = importer.split("."), imported.split(".")
        depth = next((at + 1 for at, (one, other) in enumerate(zip(first, second, strict=False)) if one != other), None)
        if depth:
            yield ".".join(first[:depth]), ".".join(second[:depth])


def test_no_modules_import_each_other(imports):
    assert len(imports) > 500
    assert cycle_in(imports) is None


def test_no_packages_import_each_other(imports):
    assert cycle_in(between_siblings(imports)) is None


def test_a_cycle_through_other_modules_of_a_package_is_found():
    edges = [("top.a.one", "top.b.one"), ("top.b.two", "top.a.two")]
    assert cycle_in(edges) is None
    assert cycle_in(between_siblings(edges)) in ("top.a → top.b → top.a", "top.b → top.a → top.b")
