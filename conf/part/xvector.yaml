xvector:
  stage: xvector
  input: frames
  fit: {augment: true, augment_dev: "${augment.dev}"}
  width: ${scale.xvector.width}
  pooled: ${scale.xvector.pooled}
  dim: ${scale.xvector.dim}
  dropout: 0.2
  norm: ${oc.select:scale.norm,layer}
  hop_seconds: ${oc.select:scale.hop_seconds,null}
  recipe: ${scale.recipe}
segments: {stage: segment_xvectors, input: frames, uses: xvector, window_seconds: 1.0, hop_seconds: 0.2}
outputs: {raw: classifier, embeddings: xvector.embedding, segments: segments}
