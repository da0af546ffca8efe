"""The truth about datasets, jobs, tasks and workers. Each function takes a transaction, and touches no file."""
