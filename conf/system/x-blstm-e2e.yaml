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
      steps: ${oc.select:scale.joint.steps,null}
      learning_rate: ${oc.select:scale.joint.learning_rate,0.0003}
      head_boundary: null
  outputs: {raw: joint, embeddings: joint.embedding, segments: joint.segments, attention: joint.attention}
