"""What a job corrected and what it warned of, which travels with every figure that is read from its result."""

from polytomo.result.reader import Result

WARNING = "warning"


def job_findings(result: Result) -> list[dict[str, str]]:
    """Return each finding's `code`, `outcome` and `message`. A warning stored without a code gets the code `other`."""
    findings = list(result.metrics.get("findings") or [])
    typed = {finding["message"] for finding in findings}
    untyped = [message for message in result.metrics.get("warnings") or [] if message not in typed]
    return [*findings, *({"code": "other", "outcome": WARNING, "message": message} for message in untyped)]


def job_warnings(result: Result) -> list[str]:
    return [finding["message"] for finding in job_findings(result) if finding["outcome"] == WARNING]
