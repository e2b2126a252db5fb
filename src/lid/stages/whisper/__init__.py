"""Whisper's encoder, and the heads that read its language logits."""

STAGES = {
    "whisper": "encoder.Whisper",
    "whisper_languages": "detection.WhisperLanguages",
    "whisper_detection": "detection.WhisperDetection",
    "ready_head": "ready.ReadyHead",
    "unknown_language": "unknown.UnknownLanguage",
    "taught_language": "taught.TaughtLanguage",
    "transcripts": "transcripts.Transcripts",
    "word_check": "word_check.WordCheck",
    "whisper_with_head": "heads.WhisperWithHead",
}
