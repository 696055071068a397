"""The command `fem-strips`.

`main.py` parses the flags and starts MPI. For `detect`, `batch.py` then checks the flags
(`settings.py`), plans a job for each input from its header (`plan.py`), and runs the jobs
(`jobs.py`). DOLFINx is loaded only for that last step, so that mistakes are reported at once.
"""
