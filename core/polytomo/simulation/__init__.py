"""Phantoms, and scans of them whose truth is known."""
