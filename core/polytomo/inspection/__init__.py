"""The examination of a scan: the corrections find and fit their faults, and checks find what no correction can mend."""

from polytomo.inspection.examination import Examination, examine, validate_scan

__all__ = ["Examination", "examine", "validate_scan"]
