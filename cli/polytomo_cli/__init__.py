"""The `polytomo` command."""
