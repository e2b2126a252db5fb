"""Whisper's encoder, and the heads that read its language logits."""

STAGES = {
    "whisper": "encoder.Whisper",
    "whisper_languages": "detection.WhisperLanguages",
    "whisper_detection": "detection.WhisperDetection",
    "ready_head": "ready.ReadyHead",
    "unknown_language": "unknown.UnknownLanguage",
    "taught_language": "taught.TaughtLanguage",
    "whisper_with_head": "heads.WhisperWithHead",
}
