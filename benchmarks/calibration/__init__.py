"""The figures of docs/calibration.md and docs/materials.md."""
