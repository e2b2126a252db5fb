"""Whisper's encoder, and the heads that read its language logits."""

STAGES = {
    "whisper": "encoder.Whisper",
    "whisper_languages": "detection.WhisperLanguages",
    "whisper_detection": "detection.WhisperDetection",
    "whisper_with_head": "heads.WhisperWithHead",
}
