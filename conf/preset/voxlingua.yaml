# @package _global_
# ECAPA-TDNN as SpeechBrain's recipe for VoxLingua107 has it. Needs augment.noise_dir.
defaults:
  - override /system: ecapa
  - override /scale: paper

data: {dev_fraction: 0.01}
frontend: {normalise: [mean]}
augment: {copies: 1, cut_seconds: null, kinds: [reverb, noise, speed], snr_db: [0, 5, 10, 15], speeds: [0.9, 1.1]}
system:
  sizes:
    paper: {joined: 3072, dim: 256, dense: 512, epochs: 40, usual_steps: null, learning_rate: 0.001}
scale:
  recipe:
    {crop_seconds: [3, 3], joined: 1, balanced: false, muon: false, weight_decay: 0.0,
     warp: 0.0, tempo: 0.0, noise_floor: 0.0, band_mask: 0.0, time_mask: 0.0}
