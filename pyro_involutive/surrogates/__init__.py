"""Networks that stand in for a model's expensive part: their data, training and chains."""
