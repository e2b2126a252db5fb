# @package _global_
defaults:
  - /part/ivector@system
  - /part/mmi@system
  - _self_

system:
  name: i-mmi
  about: "i-vectors, two-covariance Gaussian refined by MMI (JHU 3.3, 4.1)"
