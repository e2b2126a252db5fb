"""Errors, the console, files, digests, devices, language codes and the model hub."""
