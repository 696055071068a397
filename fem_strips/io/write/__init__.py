"""The writers, with one format in each module. A file appears only once it is complete."""
