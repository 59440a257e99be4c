"""Coverage, size and power by simulation. Replication r always uses the seed r."""
