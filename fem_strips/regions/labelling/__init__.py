"""From a label at each node to smooth borders between the regions, in any dimension."""
