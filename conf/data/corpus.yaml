manifest: null # a table or a corpus folder; null is the synthetic demo
also: [] # further tables or folders, whose rows are joined to it
merge_labels: true # de, deu and German are one language
max_unusable: 0.2 # stop if more than this share of the rows is unreadable or silent
allow_commands: false # run wav.scp pipes that lid cannot read by itself
min_probability: 0.9 # of an answer in a labelling folder, for it to serve as a label
min_clips: 10 # of a language there, for it to be kept
demo_clips: 6 # for each voice and language
