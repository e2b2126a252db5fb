# @package _global_
defaults:
  - /part/xvector@system
  - _self_
  - override /frontend: whisper

system:
  name: x-post
  about: "the posteriors of an x-vector TDNN (REL IV-D)"
  outputs: {raw: xvector}
