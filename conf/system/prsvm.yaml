# @package _global_
defaults:
  - _self_
  - override /frontend: whisper

system:
  name: prsvm
  about: "expected phone n-gram counts, linear SVM (L2F 3.1)"
  counts: {stage: ngram_counts, input: phones, order: 3, min_count: 0.002, acoustic_scale: 1.0}
  ngrams: {stage: ngram_vector, input: counts, uses: counts, keep: 10000, form: tfllr}
  scaled: {stage: nap, input: ngrams, rank: 0, length_norm: true}
  pca: {stage: pca, input: scaled, dim: 500} # used with system.classifier.input=pca
  classifier: {stage: svm, input: scaled, fit: {augment: true}, kernel: linear, c: 1.0, by_source: false}
  outputs: {raw: classifier, embeddings: ngrams}
