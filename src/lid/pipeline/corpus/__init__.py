"""From the ``data`` settings to the rows, cuts and conditions that a run uses."""
