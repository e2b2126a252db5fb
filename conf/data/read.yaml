defaults: [corpus, _self_]
split: auto # evaluate takes test and extract takes all; or train, dev, test, all
