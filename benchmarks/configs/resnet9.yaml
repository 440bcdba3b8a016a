# The resnet9 flow's options, with the short schedule of the ablations.
tie_split_dims: true
shift_pixels: 2
flip: true
epochs: 3
