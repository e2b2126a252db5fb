# Where only a part of the speech is good. Needs conditions.noise_dir.
defaults: [none, _self_]
snr_db: []
half_snr_db: []
partial_snr_db: [10, 5, 0, -5]
long_seconds: [240]
