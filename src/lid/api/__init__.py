"""The Python interface. ``lid`` gives these names on first use; docs/reference.md lists them."""
