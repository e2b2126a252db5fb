# @package _global_
defaults:
  - /part/senone@system
  - /part/mmi@system
  - _self_
  - override /frontend: whisper

system:
  name: senone-joint
  about: "one i-vector for the means and the weights of the phones (JHU 2.3)"
  joint: {stage: joint_ivector, input: [frames, alignment], uses: ivector, passes: 4, iterations: 10, penalty: 1.0, count_scale: 1.0}
  outputs: {embeddings: joint}
