"""Distortions: of waveforms, in the decoding processes and with no torch, and of features, on the device."""
