accelerator: auto # cpu, gpu or mps
devices: 1 # on each node; more than one runs DDP
num_nodes: 1
precision: 32-true # bf16-mixed or 16-mixed, for networks; EM is never mixed
workers: 0 # threads that read training batches ahead of the device
