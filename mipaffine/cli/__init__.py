"""The command: it parses, calls one job and prints. Jobs are imported late, so that --help is instant."""
