# @package _global_
defaults:
  - /part/ivector@system
  - /part/lda_svm@system
  - _self_

system:
  name: i-lda-svm
  about: "i-vectors, WCCN, length norm, LDA, RBF SVM (REL IV-D, LEAP 4.4)"
