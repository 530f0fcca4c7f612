"""How people reach the solvers: the HTTP API, file formats and the command line."""
