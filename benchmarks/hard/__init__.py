"""Hierarchical and large models, written as statisticians write them."""
