# @package _global_
# REL's set-up in full: its sizes, recipes, augmentation and speech detector. Needs augment.noise_dir.
defaults:
  - override /scale: paper
  - override /augment: paper
  - override /speech: sohn
