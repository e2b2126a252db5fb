# @package _global_
# Hydra's Optuna sweeper, from the extra "search". It is given `metric` on dev, and no trial scores test:
#   lid train -m search=optuna system=x-post 'scale.recipe.learning_rate=tag(log,interval(0.001,0.02))'
defaults:
  - override /hydra/sweeper: optuna

test: false
search:
  trials: 20
  direction_of:
    {accuracy: maximize, balanced_accuracy: maximize, cprimary: minimize, min_cprimary: minimize,
     cavg: minimize, eer: minimize, cross_entropy: minimize}

hydra:
  sweeper:
    direction: ${search.direction_of.${metric}}
    n_trials: ${search.trials}
    n_jobs: 1
    sampler: {seed: 0}
