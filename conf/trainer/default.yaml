accelerator: auto # cpu, gpu or mps
devices: 1 # on each node; more than one runs DDP
num_nodes: 1
# For networks; EM is never mixed. auto is bf16-mixed where the hardware has it and crops are of one length.
precision: auto # or 32-true, bf16-mixed, 16-mixed
workers: 0 # threads that read training batches ahead of the device
