# @package _global_
defaults:
  - /part/xvector@system
  - /part/blstm@system
  - /part/recipe@system.joint.recipe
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
      steps: ${scale.joint.steps}
      usual_steps: ${scale.joint.usual_steps}
      learning_rate: ${scale.joint.learning_rate}
      head_boundary: null
  outputs: {raw: joint, embeddings: joint.embedding, segments: joint.segments, attention: joint.attention}
