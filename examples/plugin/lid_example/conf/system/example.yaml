# @package _global_
system:
  name: example
  about: "learnable dictionary pooling of frames, from the example plug-in"
  pooling:
    stage: dictionary_pooling
    input: frames
    fit: {augment: true}
    centres: 8
    recipe: ${scale.recipe}
  outputs: {raw: pooling, embeddings: pooling.embedding}
