"""Stages that choose among candidates by cross-validation."""

STAGES = {"probe_search": "stage.ProbeSearch"}
