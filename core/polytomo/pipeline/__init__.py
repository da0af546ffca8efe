"""A job as plain functions: plan, prepare, solve each task, stitch. `plan` and `prepared` load no torch."""
