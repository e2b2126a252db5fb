defaults: [corpus, _self_]
stream: auto # networks train from the audio, with no stored features; auto does where those would not fit
folds: null # cross-validate by speaker, in this many folds
# For a corpus with no split column.
split_seed: 0
dev_fraction: 0.15
test_fraction: 0.15
out_of_set: [] # languages to train as one class, "oos"
held_out: [] # languages to leave out of train and dev
max_train_clips: null # for each language, shared evenly among its sources; data.also is not capped
max_dev_clips: null
max_train_seconds: null # use only the start of each training clip
