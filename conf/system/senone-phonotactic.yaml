# @package _global_
defaults:
  - /part/senone@system
  - /part/mmi@system
  - _self_
  - override /frontend: whisper

system:
  name: senone-phonotactic
  about: "multinomial i-vectors of phone counts (JHU 2.2)"
  occupancy: {stage: occupancy, input: alignment}
  subspace:
    stage: multinomial_ivector
    input: occupancy
    rank: ${scale.multinomial_rank}
    passes: 6
    iterations: 6
    hessian: full
    penalty: 1.0
  outputs: {embeddings: subspace}
