"""How Redis holds shards, parameters and predictions."""
