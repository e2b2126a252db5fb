ubm:
  stage: ubm
  input: frames
  components: ${scale.ubm.components}
  covariance: diagonal # or full
  passes: ${scale.ubm.passes}
  top: 20
  min_posterior: 0.025
ivector:
  stage: ivector
  input: [frames, ubm]
  rank: ${scale.ivector.rank}
  passes: ${scale.ivector.passes}
  covariance: ${system.ubm.covariance}
outputs: {raw: classifier, embeddings: ivector}
