# @package _global_
defaults:
  - /part/neural_ivector@system
  - /part/logistic@system
  - _self_
  - override /frontend: whisper

system:
  name: pllr
  about: "i-vectors on phone log-likelihood ratios, logistic regression (BUT 3.5)"
  ratios: {stage: pllr, input: phones, blank: remove}
  frames: {stage: speech_frames, input: [ratios, speech], normalise: []}
