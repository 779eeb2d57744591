"""What the commands on recordings work out and write."""
