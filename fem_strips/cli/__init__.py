"""The command line. Libraries load only once the arguments and the files' headers are sound."""
