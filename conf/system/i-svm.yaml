# @package _global_
defaults:
  - /part/ivector@system
  - /part/lda_svm@system
  - _self_

system:
  name: i-svm
  about: "i-vectors, WCCN, length norm, RBF SVM (LEAP 3.5, system C)"
  classifier: {input: wccn}
