# @package _global_
defaults:
  - /part/senone@system
  - /part/mmi@system
  - _self_
  - override /frontend: whisper

system:
  name: senone-acoustic
  about: "i-vectors aligned by the phone recogniser (JHU 2.1)"
