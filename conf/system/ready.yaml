# @package _global_
defaults:
  - _self_
  - override /frontend: whisper
  - override /open_set: threshold

system:
  name: ready
  about: "the recipe of the ready models: Whisper's logits and a light head, for over 100 languages"
  head:
    stage: whisper_with_head
    input: [speech, features.logits, features.state, features.pooled]
    uses: features
    fit: {augment_dev: true}
    shrinkage: 0.6
    source_weight: 2
  gate:
    stage: speech_gate
    input: [features.state, speech]
    fit: {noise: "${augment.noise_dir}", augment_dev: true}
    miss: 0.005
  outputs: {raw: head, scores: head, speech: gate, embeddings: features.state}

frontend:
  features: {frames: false}
data: {max_train_clips: 40, max_dev_clips: 10, max_train_seconds: 10}
augment:
  copies: 1
  cut_seconds: [1, 6]
  kinds: [noise, music, babble, reverb, compression, telephone]
  snr_db: [10, 15, 20]
open_set:
  fit: {augment: true}
  prior: 0.01
