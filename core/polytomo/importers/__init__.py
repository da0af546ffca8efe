"""Scans from other programs' files. Each format's reader gives a `Source`; `import_scan` completes and writes it."""

from polytomo.importers.importing import import_scan

__all__ = ["import_scan"]
