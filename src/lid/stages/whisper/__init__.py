"""Whisper's encoder, and the heads that read its language logits."""

STAGES = {
    "whisper": "encoder.Whisper",
    "whisper_languages": "heads.WhisperLanguages",
    "whisper_with_head": "heads.WhisperWithHead",
}
