durations: [] # seconds, cut from the middle of the clips that are long enough
noise_dir: null # a folder of recordings turns the noise conditions on
snr_db: [5, 10, 15, 20] # noise over the whole clip
half_snr_db: [5, 10, 15, 20] # noise over its first half
telephone: false
seed: 0
