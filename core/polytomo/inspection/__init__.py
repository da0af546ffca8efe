"""The one inspection of a scan's data, for what physics demands of any scan. `prepare` and `validate` both run it."""

from polytomo.inspection.inspecting import Inspection, inspect_scan, validate_scan

__all__ = ["Inspection", "inspect_scan", "validate_scan"]
