# @package _global_
# REL's set-up in full: its sizes, recipes, augmentation and speech detector. Needs augment.noise_dir.
defaults:
  - override /scale: paper
  - override /augment: paper
  - override /speech: sohn
scale:
  recipe: {muon: false, learning_rate: 0.0001, warp: 0.0, tempo: 0.0, noise_floor: 0.0, band_mask: 0.0}
