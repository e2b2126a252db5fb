durations: [] # seconds, cut from the middle of the clips that are long enough
noise_dir: null # a folder of recordings turns the noise conditions on
snr_db: [5, 10, 15, 20] # noise over the whole clip
half_snr_db: [5, 10, 15, 20] # noise over its first half
partial_snr_db: [] # noise over a stretch at a random place
partial_share: 0.5 # of the clip, in that stretch
long_seconds: [] # recordings joined from one language's clips
long_count: 10 # of them, for each language
long_clean_share: 0.1 # of each; the rest is under noise
long_snr_db: -5
telephone: false
seed: 0
