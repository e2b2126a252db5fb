# @package _global_
# python train.py -m cluster=slurm hydra/launcher=submitit_slurm hydra.launcher.partition=NAME ...
# cache_dir and output_dir must be on a file system that all nodes share, with working locks.
hydra:
  launcher:
    nodes: ${trainer.num_nodes}
    tasks_per_node: ${trainer.devices}
    gpus_per_node: ${trainer.devices}
    cpus_per_task: 8
    mem_gb: 64
    timeout_min: 1440
    max_num_timeout: 10 # a requeued job carries on from the cache
trainer:
  workers: 4
