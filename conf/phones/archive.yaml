stage: posterior_archive
input: audio
path: ??? # a Kaldi ark or scp, keyed by id
rate: 100 # frames a second
blank: null # the column of the CTC blank, if there is one
