xvector:
  stage: xvector
  input: frames
  fit: {augment: true, augment_dev: "${augment.dev}"}
  width: ${scale.xvector.width}
  pooled: ${scale.xvector.pooled}
  dim: ${scale.xvector.dim}
  dropout: 0.2
  norm: ${scale.norm}
  hop_seconds: ${scale.hop_seconds}
  recipe: ${scale.recipe}
segments: {stage: segment_xvectors, input: frames, uses: xvector, window_seconds: 1.0, hop_seconds: 0.2}
outputs: {raw: classifier, embeddings: xvector.embedding, segments: segments}
