# @package _global_
defaults:
  - /part/ivector@system
  - _self_

system:
  name: i-cosine
  about: "i-vectors, cosine scoring (LEAP 3.4)"
  wccn: {stage: wccn, input: ivector, fit: {augment: true}, shrinkage: 0.1, length_norm: true}
  classifier: {stage: cosine, input: wccn, fit: {augment: true}}
