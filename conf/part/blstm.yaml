blstm:
  stage: blstm
  input: segments
  fit: {augment: true}
  width: ${scale.blstm.width}
  layers: 2
  attention: ${scale.blstm.attention}
  dense: ${scale.blstm.dense}
  dropout: 0.2
  recipe: ${scale.recipe}
outputs: {raw: blstm, embeddings: blstm.embedding, segments: segments, attention: blstm.attention}
