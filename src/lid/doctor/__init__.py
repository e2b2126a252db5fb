"""What ``lid doctor`` tries on a device: every stage, with nothing fetched."""

from lid.doctor.trials import Finding, check_device

__all__ = ["Finding", "check_device"]
