"""The way from files to a device: processes that decode ahead, and the sizes of batches. No torch."""
