"""Communication between ranks. Whatever communicates is given an mpi4py communicator.

| Module         | Holds                                                           |
|----------------|-----------------------------------------------------------------|
| `communicator` | The default communicator, and a stand-in that needs no MPI      |
| `collectives`  | Gathers, exchanges and sums of arrays                           |
| `failures`     | The raising of one rank's error on all ranks                    |
| `partition`    | The division of a grid into one block for each rank             |
| `margins`      | Copies of the pixels round a rank's block                       |
| `halo`         | Copies of other ranks' scattered points that lie nearby         |
| `shared_items` | Reductions and numberings of items that several ranks have      |
| `spread_rows`  | Tables of which each rank owns a range of rows, and has ghosts  |
| `groups`       | The moving of each connected group of points to one rank        |
| `sorting`      | The sorting of distributed rows                                 |
| `statistics`   | The extremes, the mean and the quantiles of distributed values  |
"""
