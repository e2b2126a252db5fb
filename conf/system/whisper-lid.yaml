# @package _global_
defaults:
  - _self_
  - override /frontend: whisper

system:
  name: whisper-lid
  about: "Whisper's own language logits, calibrated"
  classifier: {stage: whisper_languages, input: features.logits, uses: features}
  outputs: {raw: classifier}
