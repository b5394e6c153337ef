"""Tests of a kernel that its author can run."""
