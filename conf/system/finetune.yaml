# @package _global_
defaults:
  - _self_
  - override /frontend: whisper
  - override /augment: scaled

system:
  name: finetune
  about: "a pretrained encoder's upper layers, trained by LoRA or whole, under attentive statistics pooling"
  sizes:
    # An hour or two of speech on a CPU: LoRA on the top two layers.
    small:
      {last_frozen: -3, rank: 16, pace: 1.0, attention: 64, copies: 0, epochs: 3, batch_size: 16,
       learning_rate: 0.0004, crop_seconds: [1.5, 4], label_smoothing: 0.0, time_mask: 0.0}
    # Hundreds of hours on GPUs: all but the lowest four layers whole, at a learning rate of 3e-5.
    paper:
      {last_frozen: 4, rank: null, pace: 0.03, attention: 128, copies: 2, epochs: 5, batch_size: 32,
       learning_rate: 0.001, crop_seconds: [2, 12], label_smoothing: 0.1, time_mask: 0.1}
  size: ${oc.select:system.sizes.${scale.name},${system.sizes.small}}
  classifier:
    stage: finetune
    input: [features, speech]
    uses: features
    fit: {augment: true}
    layers: null # how many to train; null is all above the frozen ones
    rank: ${system.size.rank} # null trains the layers whole
    pace: ${system.size.pace}
    attention: ${system.size.attention}
    dropout: 0.1
    shrinkage: 0.5
    recipe:
      epochs: ${scale.recipe.epochs}
      steps: ${scale.recipe.steps}
      patience: ${scale.recipe.patience}
      batch_size: ${scale.recipe.batch_size}
      learning_rate: ${scale.recipe.learning_rate}
      weight_decay: ${scale.recipe.weight_decay}
      crop_seconds: ${scale.recipe.crop_seconds}
      label_smoothing: ${scale.recipe.label_smoothing}
      time_mask: ${scale.recipe.time_mask}
      jitter: ${scale.recipe.jitter}
  outputs: {raw: classifier, embeddings: classifier.embedding, attention: classifier.attention}

frontend:
  layers: ["${system.size.last_frozen}"] # from 1, or from -1 for the top
  padding: none # the trained layers hear none, so Whisper's frozen ones hear the same

scale:
  recipe:
    epochs: ${system.size.epochs}
    patience: 6
    batch_size: ${system.size.batch_size}
    learning_rate: ${system.size.learning_rate}
    weight_decay: 0.05
    crop_seconds: ${system.size.crop_seconds}
    label_smoothing: ${system.size.label_smoothing}
    time_mask: ${system.size.time_mask}
    jitter: 0.0
