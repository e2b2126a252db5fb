# @package _global_
defaults:
  - /part/ivector@system
  - /part/mmi@system
  - _self_

system:
  name: i-joint
  about: "one i-vector for the means and the weights of a GMM (JHU 2.3)"
  joint: {stage: joint_ivector, input: [frames, ubm], uses: ivector, passes: 4, iterations: 10, penalty: 1.0, count_scale: 1.0}
  outputs: {embeddings: joint}
