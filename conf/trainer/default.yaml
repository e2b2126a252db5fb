accelerator: auto # cpu, gpu or mps
devices: 1 # on each node; more than one trains data-parallel
num_nodes: 1
# For networks. auto is bf16-mixed where the hardware has it; on a CPU, only for crops of one length.
precision: auto # or 32-true, bf16-mixed, 16-mixed
workers: auto # processes that decode audio; auto takes the job's cores, and 0 decodes in this process
batch_seconds: auto # of padded audio in a batch for extraction, scoring and EM; auto goes by the device
graphs: true # on CUDA, replay a network's step from checked graphs
compile: auto # with graphs, use torch.compile: true, false, or auto where the run is long enough to repay it
save_seconds: 60 # between the saves of an unfinished stage; a network is saved within an epoch too
