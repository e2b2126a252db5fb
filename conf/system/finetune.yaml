# @package _global_
defaults:
  - _self_
  - optional /part/sizes@system: finetune-${scale}
  - optional /part/augment@augment: ${scale}-${augment}
  - override /frontend: whisper

system:
  name: finetune
  about: "a pretrained encoder's upper layers, trained by LoRA or whole, under attentive statistics pooling"
  last_frozen: -3 # from 1, or from -1 for the top: here the top two layers are trained
  classifier:
    stage: finetune
    input: [features, speech]
    uses: features
    fit: {augment: true}
    layers: null # how many to train; null is all above the frozen ones
    rank: 16 # null trains the layers whole
    pace: 1.0
    attention: 64
    dropout: 0.1
    shrinkage: 0.3
    recipe:
      epochs: 6
      patience: 6
      batch_size: 16
      learning_rate: 0.001
      weight_decay: 0.05
      crop_seconds: [1.5, 4]
      label_smoothing: 0.0
      time_mask: 0.0
      jitter: 0.0
  outputs: {raw: classifier, embeddings: classifier.embedding, attention: classifier.attention}

frontend:
  layers: ["${system.last_frozen}"]
