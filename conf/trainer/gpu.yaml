defaults: [default, _self_]
accelerator: gpu
precision: bf16-mixed # a card without bfloat16, such as a T4, gets 16-mixed
