"""The way from data to a distributed outcome, which Python and the command both take."""
