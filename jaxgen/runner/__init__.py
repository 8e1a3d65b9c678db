"""The one runner of replicates: batches, devices, clusters and checkpoints."""
