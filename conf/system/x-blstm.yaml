# @package _global_
defaults:
  - /part/xvector@system
  - /part/blstm@system
  - _self_
  - override /frontend: whisper

system:
  name: x-blstm
  about: "an attention BLSTM over 1 s x-vectors (REL III-B)"
