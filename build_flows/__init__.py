"""Complete flows: a Brevitas model, its training, and the settings to build it with."""
