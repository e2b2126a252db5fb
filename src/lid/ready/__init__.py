"""What only the ready models have: their heads, the word check, teaching, and their files."""

STAGES = {
    "ready_head": "head.ReadyHead",
    "unknown_language": "unknown.UnknownLanguage",
    "taught_language": "taught.TaughtLanguage",
    "transcripts": "transcripts.Transcripts",
    "word_check": "word_check.WordCheck",
    "second_opinion": "second_opinion.SecondOpinion",
    "two_opinions": "two_opinions.TwoOpinions",
    "whisper_with_head": "flat_head.WhisperWithHead",
}
