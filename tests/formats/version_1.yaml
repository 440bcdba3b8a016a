# Every option of format version 1.
version: 1
data: samples.npz
input_scale: 0.5
adapt_images: true
seed: 3
layers: [MVAU_1, MVAU_2]
codebook_length: 4
tree_depth: 3
table_bits: 5
convolution: im2col
tie_split_dims: true
narrow_exact_layers: true
fit_rows: 1000
prune: false
epochs: 7
schedule: layerwise
epochs_per_layer: 2
loss: both
learning_rate: 0.01
batch_size: 16
shift_pixels: 1
flip: true
checkpoint_dir: checkpoints
backend: rtl
S: 2
E: 4
ram_style: ultra
encode_early: false
fuse_encoders: false
power_watts: 2.5
overrides:
  MVAU_1: {codebooks: 6, tree_depth: 2, table_bits: 3, S: 3, E: 2, ram_style: block}
  MVAU_2: {codebook_length: 2, keep_exact: true}
