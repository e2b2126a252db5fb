# @package _global_
defaults:
  - /part/xvector@system
  - /part/blstm@system
  - _self_
  - override /frontend: whisper

system:
  name: x-blstm-e2e
  about: "the TDNN and the BLSTM of x-blstm, trained on together (REL VI-B)"
  joint:
    stage: xvector_blstm
    input: frames
    uses: [xvector, segments, blstm]
    fit: {augment: true, augment_dev: "${augment.dev}"}
    recipe:
      epochs: 6
      learning_rate: 0.0003
      batch_size: ${scale.recipe.batch_size}
      jitter: ${scale.recipe.jitter}
      weight_decay: ${scale.recipe.weight_decay}
      label_smoothing: ${oc.select:scale.recipe.label_smoothing,0.1}
      crop_seconds: ${scale.recipe.crop_seconds}
  outputs: {raw: joint, embeddings: joint.embedding, segments: joint.segments, attention: joint.attention}
