# @package _global_
defaults:
  - /part/ivector@system
  - /part/logistic@system
  - _self_

system:
  name: i-logreg
  about: "i-vectors, WCCN, multiclass logistic regression (BUT 4.1)"
