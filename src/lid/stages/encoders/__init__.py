"""Pretrained encoders from the hub, frozen or fine-tuned."""

STAGES: dict[str, str] = {}
