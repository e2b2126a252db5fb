name: wandb
project: lid
entity: null
group: null # a multirun is grouped by its folder
offline: false
