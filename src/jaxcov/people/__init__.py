"""From tables to people's histories, checked and net of the first stage."""
