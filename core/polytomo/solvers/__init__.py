"""Filtered back-projection, the data term and what minimises it. Solvers know no scans, files or segments."""
