# Only stages with fit.augment use the copies: by default the classifiers, not the UBM or T.
copies: 0
seed: 0
cut_seconds: [3, 30] # null leaves clips whole
kinds: [] # each copy of a clip gets one
noise_dir: null
snr_db: [5, 10, 15, 20]
speeds: [0.9, 0.95, 1.05, 1.1]
codecs: [g711] # amr-4.75 and amr-6.7 need sox
