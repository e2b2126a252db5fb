wccn: {stage: wccn, input: "${system.outputs.embeddings}", fit: {augment: true}, shrinkage: 0.1, length_norm: true}
lda: {stage: lda, input: wccn, fit: {augment: true}, dim: null, shrinkage: 0.1}
classifier: {stage: svm, input: lda, fit: {augment: true}, kernel: rbf, c: 1.0, gamma: 0.3, exact_items: 10000, by_source: false}
