# @package _global_
defaults:
  - /part/ivector@system
  - _self_

system:
  name: gsv-svm
  about: "MAP supervectors, optional NAP, linear SVM with the KL kernel (L2F 3.2)"
  ubm: {components: "${scale.gsv_components}"}
  supervector: {stage: supervector, input: [frames, ubm], relevance: 16}
  nap: {stage: nap, input: supervector, fit: {augment: true}, rank: 0, length_norm: true}
  classifier: {stage: svm, input: nap, fit: {augment: true}, kernel: linear, c: 1.0, by_source: false}
  outputs: {embeddings: supervector}
