"""Stages that choose among candidates by cross-validation."""

STAGES: dict[str, str] = {}
