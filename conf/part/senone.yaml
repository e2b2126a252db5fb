alignment: {stage: phone_alignment, input: [frames, phones], blank: drop, top: 10}
ivector: {stage: ivector, input: [frames, alignment], rank: "${scale.neural_ivector.rank}", passes: "${scale.ivector.passes}"}
outputs: {raw: classifier, embeddings: ivector}
