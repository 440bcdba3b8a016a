# The resnet9 flow's options, with one epoch.
tie_split_dims: true
shift_pixels: 2
flip: true
epochs: 1
