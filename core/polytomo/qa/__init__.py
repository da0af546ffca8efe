"""Quality assurance on the result of a water or vial phantom's scan."""

from polytomo.qa.assessment import Assessment, assess
from polytomo.qa.report import Report, Tolerances

__all__ = ["Assessment", "Report", "Tolerances", "assess"]
