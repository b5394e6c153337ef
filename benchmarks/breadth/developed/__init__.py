"""The models that the library was developed on."""
