"""One module for each `lutmu` command. Its `run` takes the arguments and gives the status."""
