stage: out_of_set
fit: {split: dev, augment: false}
prior: 0.2 # of an unknown language, in lid identify
