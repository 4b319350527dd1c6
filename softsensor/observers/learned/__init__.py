"""A soft sensor without equations: a Gaussian process that learns the lab results from the recent inputs."""
