defaults: [corpus, _self_]
max_unusable: 0.5
split: auto # evaluate takes test and extract takes all; or train, dev, test, all
