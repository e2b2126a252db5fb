# @package _global_
defaults:
  - /part/ivector@system
  - /part/gaussian@system
  - _self_

system:
  name: i-gaussian
  about: "i-vectors, one Gaussian a language with a shared covariance (L2F 3.3)"
