# @package _global_
defaults:
  - /part/xvector@system
  - /part/lda_svm@system
  - _self_
  - override /frontend: whisper

system:
  name: x-lda-svm
  about: "x-vectors, WCCN, length norm, LDA, RBF SVM (REL IV-D)"
