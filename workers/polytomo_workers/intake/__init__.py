"""Taking a scan in: its check runs under a lease, in a process of its own with a limit on its memory."""
