"""The formats of scanners and microscopes. Each gives a `Source` that may have just one slice."""
