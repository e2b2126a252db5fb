"""Stages that turn a waveform into frames."""
