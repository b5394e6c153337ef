"""The models that were held out while the library was developed."""
