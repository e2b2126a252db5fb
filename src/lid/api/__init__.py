"""The Python interface. ``lid`` gives these names on first use; docs/python.md is their manual."""
