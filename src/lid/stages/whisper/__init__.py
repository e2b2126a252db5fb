"""Whisper's encoder, and the heads that read its language logits."""
