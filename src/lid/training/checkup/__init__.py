"""What ``lid doctor`` tries on a device: every stage, with nothing fetched."""

from lid.training.checkup.trials import Finding, check_device

__all__ = ["Finding", "check_device"]
