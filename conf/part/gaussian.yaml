wccn: {stage: wccn, input: "${system.outputs.embeddings}", fit: {augment: true}, shrinkage: 0.1, length_norm: true}
classifier: {stage: gaussian, input: wccn, fit: {augment: true}, shrinkage: 0.1, by_source: false}
