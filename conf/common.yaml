# Shared by train, evaluate and extract.
defaults:
  - _self_

output_dir: runs/${now:%Y-%m-%d_%H-%M-%S}
cache_dir: null # $LID_CACHE, or ~/.cache/lid

hydra:
  run:
    dir: ${output_dir}
  sweep:
    dir: ${output_dir}
  output_subdir: null
  job:
    chdir: false
