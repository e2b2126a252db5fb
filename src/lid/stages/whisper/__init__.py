"""Whisper: its encoder, its language logits and its decoder."""

STAGES = {
    "whisper": "encoder.Whisper",
    "whisper_languages": "detection.WhisperLanguages",
    "whisper_detection": "detection.WhisperDetection",
}
