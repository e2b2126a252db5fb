pooling: attention # or its controls: mean, stats
blstm:
  stage: blstm
  input: segments
  fit: {augment: true, augment_dev: "${augment.dev}"}
  width: ${scale.blstm.width}
  layers: 2
  pooling: ${system.pooling}
  attention: ${scale.blstm.attention}
  dense: ${scale.blstm.dense}
  dropout: 0.2
  norm: ${scale.norm}
  recipe: ${scale.segment_recipe}
outputs: {raw: blstm, embeddings: blstm.embedding, segments: segments, attention: blstm.attention}
