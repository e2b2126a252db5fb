# Only stages with fit.augment use the copies: by default the classifiers, not the UBM or T.
copies: 0
seed: 0
cut_seconds: [3, 30] # null leaves clips whole
kinds: [] # each copy of a clip gets one
noise_dir: null
snr_db: [5, 10, 15, 20]
partial_snr_db: [-10, -5, 0, 5] # of the kind "partial": noise over a stretch at a random place
partial_share: [0.3, 0.8] # the least and the most of a clip that it covers
speeds: [0.9, 0.95, 1.05, 1.1]
codecs: [g711] # amr-4.75 and amr-6.7 need sox
dev: false # also choose the networks' epochs, and calibrate, on copies of dev
