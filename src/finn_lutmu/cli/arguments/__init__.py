"""Each command's arguments. These modules stay light, so that `lutmu --help` answers at once."""
