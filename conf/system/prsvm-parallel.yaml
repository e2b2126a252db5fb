# @package _global_
defaults:
  - _self_
  - override /frontend: whisper

system:
  name: prsvm-parallel
  about: "prsvm on several tokenisers, fused (L2F 3.1)"
  # Two inventories of a trained recogniser. With another kind, list the tokenisers yourself:
  # "system.members=['prsvm phones=hub','prsvm phones=trained']"
  members: [prsvm, prsvm phones.phones=31]
  outputs: {raw: members}
