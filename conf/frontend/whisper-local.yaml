# Whisper in independent pieces of 1 s, so that a frame tells only of its own second, as REL's features do.
defaults: [whisper, _self_]
model: openai/whisper-base
context: 1
