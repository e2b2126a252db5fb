# @package _global_
defaults:
  - /part/neural_ivector@system
  - /part/blstm@system
  - _self_
  - override /frontend: whisper

system:
  name: i-blstm
  about: "an attention BLSTM over 1 s i-vectors (REL III-B)"
