"""Picture quality against tuned classical methods. docs/quality.md has the method."""
