"""Checking what comes from outside. Whatever may take much memory runs in a process of its own, under a limit."""
